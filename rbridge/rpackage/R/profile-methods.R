#' Methods for a profiling fit
#'
#' [coef()], [confint()] and [df.residual()] work too.
#'
#' @param object,x A fit from [profile_ode()].
#' @param times Times within the fit's domain. By default, those of the rows with a measurement.
#' @param deriv The order of the derivative.
#' @param digits The number of significant digits.
#' @param ... Not used.
#' @return `predict()`, `fitted()` and `residuals()` give a matrix with a row for each time and a
#'   column for each state. `summary()` gives the table of estimates, as a matrix in `coefficients`.
#' @export
predict.ode_profile <- function(object, times = object$times, deriv = 0, ...) {
  chkDots(...)
  limits <- range(object$breaks)
  if (!is.numeric(times) || !length(times) || anyNA(times) || any(times < limits[1] | times > limits[2])) {
    input_error("times must be numbers from ", limits[1], " to ", limits[2], ". Refit with a wider domain.")
  }
  if (!is_count(deriv, 0) || deriv > object$degree) input_error("deriv must be from 0 to ", object$degree, ".")
  curves <- dense(basis_matrix(times, object$breaks, object$degree, deriv) %*% object$spline_coefs)
  structure(curves, dimnames = dimnames(object$spline_coefs))
}

#' @rdname predict.ode_profile
#' @importFrom stats fitted nobs predict residuals sigma vcov
#' @export
fitted.ode_profile <- function(object, ...) predict(object)

#' @rdname predict.ode_profile
#' @export
residuals.ode_profile <- function(object, ...) object$y - predict(object)

#' @rdname predict.ode_profile
#' @export
vcov.ode_profile <- function(object, ...) object$vcov

#' @rdname predict.ode_profile
#' @export
nobs.ode_profile <- function(object, ...) object$nobs

#' @rdname predict.ode_profile
#' @export
sigma.ode_profile <- function(object, ...) object$sigma

#' @rdname predict.ode_profile
#' @export
summary.ode_profile <- function(object, ...) {
  object$coefficients <- coefficient_table(object$coefficients, object$se, object$df.residual)
  structure(object, class = "summary.ode_profile")
}

#' @rdname predict.ode_profile
#' @export
print.ode_profile <- function(x, digits = 4, ...) {
  print(summary(x), digits = digits)
  invisible(x)
}

#' @rdname predict.ode_profile
#' @export
print.summary.ode_profile <- function(x, digits = 4, ...) {
  cat("Generalised profiling, engine: ", x$engine, " ", x$engine_version, "\n", sep = "")
  cat("Compliance: ", name_values(x$compliance, digits), "\n", sep = "")
  cat(sprintf("%d interior knots, degree %d, %s quadrature\n\n", length(x$breaks) - 2, x$degree, x$quadrature))
  stats::printCoefmat(x$coefficients, digits = digits, signif.stars = FALSE)
  if (length(x$fixed)) cat("Fixed: ", name_values(x$fixed, digits), "\n", sep = "")
  cat("\nSSR ", signif(x$ssr, digits + 2), " from ", x$nobs, " observations\n", sep = "")
  outcome <- if (x$converged) "Converged" else "NOT converged"
  cat(sprintf("%s after %d iterations, in %.2f s\n", outcome, x$n_iter, x$seconds))
  print_notes(x$notes)
  invisible(x)
}
