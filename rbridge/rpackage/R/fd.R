#' The fitted curves as an fda object
#'
#' The package fda is needed to use the result, and not to make it.
#'
#' @param fit A fit from [qlpspline()] or [profile_ode()].
#' @param group For a fit with groups, the label of one. By default all, which must then share one domain.
#' @param tolerance How far each curve may be from the fit, as a share of its largest value. The default is
#'   the accuracy of fda's own `inprod()`. A smaller one takes more knots, and a warning says if about 2,000
#'   do not reach it.
#' @return An `fd` object with a curve for each state, on a B-spline basis with simple knots. With several
#'   groups, those are its replicates and the states its variables. A fit from [profile_ode()] keeps its own
#'   basis, and is exact. Dates and durations become numbers in `time_unit`, and dates count from the start
#'   of the domain.
#' @examples
#' curves <- as_fd(qlpspline(demand ~ k * (top - demand), BOD, time = "Time"))
#' curves$basis$nbasis
#' @export
as_fd <- function(fit, group = NULL, tolerance = 1e-4) {
  if (!is.numeric(tolerance) || !isTRUE(tolerance > 0)) input_error("tolerance must be one number above zero.")
  if (inherits(fit, "ode_profile")) {
    if (!is.null(group)) input_error("group was given, but a fit from profile_ode() has no groups.")
    return(new_fd(knot_vector(fit$breaks, fit$degree), fit$spline_coefs, "time"))
  }
  spline <- py_method("spline", saved(fit, FALSE), group_label(group), tolerance)
  size <- dim(spline$coefs)
  labels <- if (size[2] == 1) list(fit$states) else c(list(fit$groups), if (size[3] > 1) list(fit$states))
  new_fd(spline$knots, array(spline$coefs, c(size[1], lengths(labels)), c(list(NULL), labels)), fit$labels$time)
}

new_fd <- function(knots, coefs, time) {
  size <- nrow(coefs)
  order <- length(knots) - size
  rownames(coefs) <- paste0("bspl", order, ".", seq_len(size))
  basis <- structure(class = "basisfd", list(
    call = quote(as_fd()), type = "bspline", rangeval = range(knots), nbasis = as.double(size),
    params = knots[order + seq_len(size - order)], dropind = NULL, quadvals = NULL, values = list(),
    basisvalues = list(), names = rownames(coefs)
  ))
  variables <- if (is.matrix(coefs)) "value" else dimnames(coefs)[[3]]
  fdnames <- stats::setNames(list(time, colnames(coefs), variables), c(time, "reps", "values"))
  structure(list(coefs = coefs, basis = basis, fdnames = fdnames), class = "fd")
}
