#' Confidence intervals, profiles and the bootstrap
#'
#' A profile holds one parameter at a series of values and fits the rest again. Its interval is
#' calibrated by F, as for [nls()]. It stops at a bound, and is infinite where the data set no limit.
#' `bootstrap_fit()` refits simulated data sets, and `confint()` of its result gives percentile
#' intervals.
#'
#' @param object,fitted,fit A fit from [qlpspline()]; for `confint()`, also a bootstrap.
#' @param parm,which The names or positions of parameters. By default, all.
#' @param level The confidence level.
#' @param method `"wald"` for the estimate plus or minus t standard errors, or `"profile"`.
#' @param n The number of simulated data sets.
#' @param kind `"parametric"` for noise from each column's family, or `"residual"` to resample the residuals.
#' @param seed A whole number. By default one is drawn from R's generator, so [set.seed()] applies.
#' @param n_jobs The number of processes, or -1 for one per core. R functions run only in one.
#' @param progress Whether to show a progress bar once the run has taken a second.
#' @param x A profile or a bootstrap.
#' @param digits The number of significant digits.
#' @param cov_type For Wald intervals, as for [qlpspline()]. By default, the fit's own.
#' @param ... For `plot()`, as for [plot.qlpspline()]. For printing, passed to [print.default()]. Otherwise must
#'   be empty.
#' @return `confint()` gives a matrix of lower and upper limits. `profile()` gives a list with, for
#'   each parameter, `tau` (the signed root of F), `params` (a row for each refit), `interval` and
#'   `cutoff`. `bootstrap_fit()` gives a list of `params` (a row for each refit, `NA` where it failed),
#'   their standard deviations `se`, `n_failed`, and the spreads `random_sd` of any random parameters.
#' @examples
#' fit <- qlpspline(demand ~ k * (top - demand), BOD, time = "Time", initial = c(demand = 0),
#'                  domain = c(0, NA))
#' confint(fit)
#' plot(profile(fit, "k", level = 0.8))
#' confint(bootstrap_fit(fit, 20, seed = 1), level = 0.8)
#' @importFrom stats confint profile
#' @export
confint.qlpspline <- function(object, parm, level = 0.95, method = c("wald", "profile"), cov_type = NULL, ...,
                              n_jobs = 1) {
  check_dots("confint")
  parm <- chosen(if (!missing(parm)) parm, names(check_fit(object)$coefficients), "parm")
  alpha <- alpha_of(level)
  if (one_of(method, c("wald", "profile"), "method") == "profile") {
    if (!is.null(cov_type)) input_error("cov_type is for method = \"wald\". A profile uses no covariance.")
    return(profile_intervals(follow_profiles(object, parm, alpha, FALSE, n_jobs), level))
  }
  if (!missing(n_jobs)) input_error("n_jobs is for method = \"profile\". Wald intervals take no time.")
  object <- with_covariance(object, cov_type)
  half <- stats::qt(1 - alpha / 2, object$df_t) * object$se[parm]
  interval_table(object$coefficients[parm] - half, object$coefficients[parm] + half, parm, level)
}

chosen <- function(which, labels, where) {
  labels <- as.character(labels)
  if (is.null(which)) return(labels)
  if (is.numeric(which)) which <- labels[which]
  if (anyNA(which)) input_error(where, " must be names of parameters, or positions up to ", length(labels), ".")
  check_known(which, labels, "parameter", where)
  unique(as.character(which))
}

interval_table <- function(lower, upper, labels, level) {
  percent <- format(50 + c(-50, 50) * level, trim = TRUE, scientific = FALSE, digits = 3)
  matrix(c(lower, upper), ncol = 2, dimnames = list(labels, paste(percent, "%")))
}

follow_profiles <- function(fit, which, alpha, for_plot, n_jobs) {
  if (length(fit[["functions"]])) require_one_process(n_jobs)
  refitting(fit, py_method("profile", saved(fit), I(which), alpha, for_plot, n_jobs))
}

profile_intervals <- function(profiles, level) {
  limits <- vapply(profiles, `[[`, numeric(2), "interval")
  interval_table(limits[1, ], limits[2, ], names(profiles), level)
}

#' @rdname confint.qlpspline
#' @export
profile.qlpspline <- function(fitted, which = NULL, level = 0.95, ..., n_jobs = 1) {
  check_dots("profile")
  labels <- names(check_fit(fitted)$coefficients)
  profiles <- follow_profiles(fitted, chosen(which, labels, "which"), alpha_of(level), TRUE, n_jobs)
  for (name in names(profiles)) colnames(profiles[[name]]$params) <- labels
  structure(profiles, level = level, class = "qlpspline_profile")
}

#' @rdname confint.qlpspline
#' @export
print.qlpspline_profile <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  check_dots("print", print_arguments())
  cat("Profile-likelihood intervals\n")
  print(profile_intervals(x, attr(x, "level")), digits = digits, ...)
  invisible(x)
}

#' @rdname confint.qlpspline
#' @export
plot.qlpspline_profile <- function(x, ...) {
  look <- read_look(check_dots("plot", plot_arguments()))
  colour <- if (is.null(look$col)) "black" else look$col[1]
  in_panels(length(x), if (length(x) > 1) 2 else 1, for (name in names(x)) {
    own <- x[[name]]
    open_panel(own$params[, name], abs(own$tau), name, "root of F", "", look$axes)
    look$lines(own$params[, name], abs(own$tau), colour)
    look$points(own$params[, name], abs(own$tau), colour)
    graphics::abline(h = own$cutoff, v = own$interval[is.finite(own$interval)], lty = 3, col = "grey40")
    panel_title(sprintf("%g%%: %.4g to %.4g", 100 * attr(x, "level"), own$interval[1], own$interval[2]))
  })
  invisible(x)
}

#' @rdname confint.qlpspline
#' @export
bootstrap_fit <- function(fit, n = 1000, kind = c("parametric", "residual"), seed = NULL, n_jobs = 1,
                          progress = interactive()) {
  kind <- one_of(kind, c("parametric", "residual"), "kind")
  if (length(check_fit(fit)[["functions"]])) require_one_process(n_jobs)
  check_flag(progress, "progress")
  run <- py_method("bootstrap", saved(fit), n, kind = kind, seed = seed_of(seed), n_jobs = n_jobs, progress = progress)
  colnames(run$params) <- names(fit$coefficients)
  run$params[is.nan(run$params)] <- NA
  structure(c(run, list(estimate = fit$coefficients, kind = kind)), class = "qlpspline_bootstrap")
}

#' @rdname confint.qlpspline
#' @export
confint.qlpspline_bootstrap <- function(object, parm, level = 0.95, ...) {
  check_dots("confint")
  parm <- chosen(if (!missing(parm)) parm, colnames(object$params), "parm")
  tail <- alpha_of(level) / 2
  limits <- vapply(parm, function(name) {
    # The refits leave an undetermined parameter near its start, which would pass for precision.
    if (is.infinite(object$se[[name]])) return(c(-Inf, Inf))
    stats::quantile(object$params[, name], c(tail, 1 - tail), na.rm = TRUE, names = FALSE)
  }, numeric(2))
  interval_table(limits[1, ], limits[2, ], parm, level)
}

#' @rdname confint.qlpspline
#' @export
print.qlpspline_bootstrap <- function(x, digits = max(3, getOption("digits") - 3), ...) {
  check_dots("print", print_arguments())
  cat(sprintf("Bootstrap (%s): %d refits, of which %d failed\n", x$kind, nrow(x$params), x$n_failed))
  print(cbind(Estimate = x$estimate, `Std. Error` = x$se, confint(x)), digits = digits, ...)
  invisible(x)
}

#' Test the equations themselves
#'
#' Tests the fit that obeys the ODE against curves that may depart from it, with a null distribution
#' by simulation. `plot(fit, "diagnostics")` shows which equation fails, and when.
#'
#' @inheritParams confint.qlpspline
#' @param fit A fit from [qlpspline()].
#' @return An `htest`, where a small `p.value` says that the data depart from the ODE. It also has
#'   `departure`, a data frame of \eqn{x' - f} for each equation at `compliance`, and `departure_se`,
#'   the standard deviation of that under the ODE.
#' @examples
#' equations <- list(hare ~ hare * (beta - zeta * lynx), lynx ~ -lynx * (delta - eta * hare))
#' lack_of_fit(qlpspline(equations, lynx_hare, time = "year"), n = 199, seed = 1)
#' @export
lack_of_fit <- function(fit, n = 999, seed = NULL) {
  test <- py_method("lack_of_fit", saved(fit), n, seed_of(seed))
  structure(class = "htest", c(
    list(
      statistic = c(gain = test$statistic), parameter = c(simulations = n), p.value = test$pvalue,
      method = "Lack of fit of the ODE", alternative = "the curves depart from the equations",
      data.name = toString(names(fit$sigma)), compliance = test$compliance
    ),
    lapply(test[c("departure", "departure_se")], curves_frame, fit$labels)
  ))
}
