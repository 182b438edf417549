# profile_ode() for rbridge.profile(), which keeps the fit as R's own bytes for a warm start.

profile_for_python <- function(equations, params, knots, knot_positions, warm_start, ...) {
  if (is.function(equations)) equations <- structure(equations, class = "on_matrices")
  if (!is.null(warm_start)) warm_start <- unserialize(as.raw(warm_start))
  fit <- profile_ode(
    structure(equations, params = params), ...,
    knots = if (knot_positions) I(as.double(knots)) else knots, warm_start = warm_start
  )
  c(unclass(fit), list(serialised = as.integer(serialize(fit, NULL))))
}
