#' Generalised profiling
#'
#' Estimates the parameters of an ODE by the method of Ramsay et al. (2007). For given parameters,
#' a spline for each state minimises
#' \deqn{\sum (y - x)^2 + \sum_i \lambda_i \int (x_i' - f_i)^2 dt,}
#' and the parameters minimise the first sum along those splines. It runs in R alone. For weights,
#' inputs, groups and the other options of [qlpspline()], use [compare_profiling()].
#'
#' @param equations The right-hand sides: a list of formulas such as `x ~ -k * x`, named strings
#'   such as `c(x = "-k * x")`, or a function as for [qlpspline()]: deSolve's or CollocInfer's. In formulas and
#'   strings `t` is time, `pi` is the constant, and every other name that is not a state is a
#'   parameter. Arithmetic, comparisons, `ifelse`, `min`, `max` and elementary functions are allowed.
#' @param data A data frame or matrix, with a column for each observed state. `NA` means not
#'   measured, and a state without a column is hidden.
#' @param time The name of the time column, or the times themselves.
#' @param start_params Named starting values of the parameters.
#' @param compliance The penalty weight \eqn{\lambda}: one number, or one for each state.
#' @param knots A count of equidistant interior knots, or their positions (`I(5)` for just one).
#' @param degree The degree of the splines.
#' @param quadrature `"gauss"` is the 5-point Gauss-Legendre rule on each knot interval.
#'   `"midpoint"` is CollocInfer's default: the midpoints and both ends, with weights that sum to
#'   one, so that the same penalty needs a `compliance` larger by the length of the domain.
#' @param engine `"qlpspline"` is this package's own code. `"CollocInfer"` runs `Profile.LS()` from
#'   that package, which must be installed.
#' @param fixed Named values of parameters that are not estimated.
#' @param initial Named values of states known at the start of the domain, imposed exactly.
#' @param domain `c(start, end)`, with `NA` for the data's own limit.
#' @param states For a function, the names of the states in order. By default, the columns of `data`.
#' @param start_states Named constants from which hidden states start, or a data frame of starting
#'   curves laid out like `data`.
#' @param warm_start An earlier fit of the model, whose curves and parameters are the start.
#' @param maxiter The most outer iterations at each compliance. Without `warm_start` or starting
#'   curves, the engine `"qlpspline"` raises the compliance in stages.
#' @param params The names of the parameters in order. For a function, by default those of `warm_start`, or
#'   those in `start_params` and then those in `fixed`.
#' @param more The fourth argument of a `function(times, x, p, more)`.
#' @return An `ode_profile`: a list of plain data with `coefficients`, their standard errors `se`
#'   and `vcov` (as from [nls()]), `ssr`, `sigma`, `nobs`, `df.residual`, `initial`, `converged`,
#'   `n_iter`, `seconds`, `engine`, `notes`, the settings, and the spline as `breaks`, `degree` and
#'   `spline_coefs`. A fit that has not converged also gives a warning. See [predict.ode_profile()].
#' @references Ramsay, J. O., Hooker, G., Campbell, D. and Cao, J. (2007). Parameter estimation for
#'   differential equations: a generalized smoothing approach. *JRSS B*, 69, 741-796.
#' @examples
#' equations <- list(hare ~ hare * (beta - zeta * lynx), lynx ~ -lynx * (delta - eta * hare))
#' fit <- profile_ode(equations, lynx_hare, time = "year", compliance = 100,
#'                    start_params = c(beta = 0.5, zeta = 0.03, delta = 0.8, eta = 0.03))
#' fit
#' coef(profile_ode(equations, lynx_hare, time = "year", compliance = 1000, warm_start = fit))
#' @export
profile_ode <- function(equations, data, time = "time", start_params = NULL, compliance, knots = 199,
                        degree = 3, quadrature = c("gauss", "midpoint"),
                        engine = c("qlpspline", "CollocInfer"), fixed = NULL, initial = NULL,
                        domain = NULL, states = NULL, start_states = NULL, warm_start = NULL,
                        maxiter = 200, params = NULL, more = NULL) {
  quadrature <- one_of(quadrature, c("gauss", "midpoint"), "quadrature")
  engine <- one_of(engine, c("qlpspline", "CollocInfer"), "engine")
  if (missing(compliance)) input_error("Give a compliance: the weight of the equations against the data.")
  if (!is_count(degree, 1) || degree > 10) input_error("degree must be a whole number from 1 to 10.")
  if (!is_count(maxiter, 1)) input_error("maxiter must be a positive whole number.")
  if (!is.null(warm_start) && !inherits(warm_start, "ode_profile")) {
    input_error("warm_start must be a fit from profile_ode().")
  }
  # Loading Matrix takes longer than most fits, and is no part of one.
  loadNamespace("Matrix")
  began <- proc.time()[["elapsed"]]

  read <- profile_model(own_function(equations), more, states, params, data, time, start_params, fixed, warm_start)
  model <- read$model
  if (!is.null(warm_start)) check_known(model$states, colnames(warm_start$spline_coefs), "state", "warm_start")
  fixed <- named_numbers(fixed, "fixed", model$params)
  p <- read_parameters(start_params, fixed, model$params, warm_start)
  estimated <- which(!model$params %in% names(fixed))
  compliance <- read_compliance(compliance, model$states)
  observations <- read_observations(split_data(data, time, if (is.null(states)) model$states else states), model$states)
  breaks <- read_breaks(knots, domain, observations$times)
  initial <- named_numbers(initial, "initial", model$states, "state")
  exact <- list(
    state = match(names(initial), model$states), time = rep(breaks[1], length(initial)), deriv = 0,
    calls = as.list(initial)
  )
  problem <- new_problem(model, observations, breaks, degree, quadrature, exact)
  start <- new_start(problem, p[estimated], initial, start_states, warm_start, time)
  study <- new_study(list(problem), p, estimated)
  fit <- new_profile(problem, with_progress(read$notice, run_engine(engine, study, start, compliance, maxiter)))
  fit[c("compliance", "quadrature", "fixed", "params")] <- list(compliance, quadrature, fixed, model$params)
  fit[c("call", "equations", "time")] <- list(match.call(), read$equations, if (is.character(time)) time else "time")
  fit$notes <- c(read$notes, fit$notes)
  fit$seconds <- proc.time()[["elapsed"]] - began
  fit
}

# The `model`, the `equations` as the fit keeps them, and any `notes`, and `notice` that it will be slow.
profile_model <- function(equations, more, states, params, data, time, start_params, fixed, warm_start) {
  if (!is.function(equations)) {
    refuse_for_text(NULL, more)
    model <- new_model(structure(equations, params = params))
    if (!is.null(states) && !setequal(states, model$states)) refuse_for_text(states, NULL)
    return(list(model = model, equations = lapply(right_sides(equations), as_text)))
  }
  if (is.null(states)) states <- colnames(warm_start$spline_coefs)
  if (is.null(params) && !is.null(warm_start)) {
    earlier <- c(warm_start[["params"]], names(warm_start$coefficients), names(warm_start$fixed))
    params <- unique(c(earlier, names(start_params), names(fixed)))
  }
  table <- split_data(data, time, states)
  read <- read_function(equations, more, states, params, NULL, table$times, names(table$columns), start_params, fixed)
  trace <- if (!inherits(equations, "on_matrices")) trace_function(read$f, read$states, read$params, NULL)
  list(
    model = if (is.null(trace$text)) new_model(read$f, read$states, read$params) else traced_model(trace, read$params),
    equations = read$f, notes = read$notes,
    # CollocInfer's functions take all the points at once, and profiling needs no integrator.
    notice = if (!is.null(trace$obstacle) && !is_collocinfer(read$f)) slow_notice(read$f, trace$obstacle)
  )
}

# The estimates, their covariance and each experiment's `coefs`. Its warnings are kept in `notes`.
run_engine <- function(engine, study, start, compliance, maxiter) {
  params <- names(start$theta)
  nobs <- sum(vapply(study$problems, function(problem) sum(problem$measured), 0L))
  if (!length(params)) input_error("There is no parameter to estimate. Name one in start_params.")
  if (nobs <= length(params)) {
    input_error("There must be more observations than the ", length(params), " parameters. Fix some.")
  }
  points <- function(at) {
    lapply(seq_along(at$coefs), function(i) {
      problem <- study$problems[[i]]
      p <- own_parameters(study, at$theta, i)
      inner_point(problem, meet_constraints(problem$constraints, at$coefs[[i]], p), p, compliance)
    })
  }
  if (!is.finite(sum(vapply(points(start), `[[`, 0, "criterion")))) {
    input_error("The equations are not finite at the start. Change start_params or start_states.")
  }
  run <- if (engine == "CollocInfer") profile_with_collocinfer else profile_natively
  solution <- run(study, start, compliance, maxiter)
  of_data <- function(problem, point) weighted(problem, point$e, problem$measured)
  ssr <- sum(unlist(Map(of_data, study$problems, points(solution)))^2)
  df <- nobs - length(params)
  jacobian <- solution$jacobian
  unscaled <- if (!is.null(jacobian)) linearise(jacobian, numeric(nrow(jacobian)), 1)$unscaled_covariance
  vcov <- matrix(NA_real_, length(params), length(params), dimnames = list(params, params))
  if (!is.null(unscaled)) vcov[] <- ssr / df * unscaled
  notes <- c(
    ConvergenceWarning = if (!solution$converged) {
      "Profiling did not converge. Try other start_params or start_states, a lower compliance or more knots."
    },
    QLPSplineWarning = if (solution$converged && is.null(unscaled)) {
      "The data cannot tell the parameters apart, so there are no standard errors. Fix one of them."
    }
  )
  for (class in names(notes)) warning(new_condition(notes[[class]], class, "warning"))
  list(
    coefficients = solution$theta, se = stats::setNames(sqrt(diag(vcov)), params), vcov = vcov,
    ssr = ssr, sigma = sqrt(ssr / df), nobs = nobs, df.residual = df, converged = solution$converged,
    n_iter = as.integer(solution$n_iter), notes = as.character(notes), coefs = solution$coefs,
    engine = engine, engine_version = unname(getNamespaceVersion(engine))
  )
}

new_profile <- function(problem, fit) {
  states <- problem$model$states
  coefs <- structure(fit$coefs[[1]], dimnames = list(NULL, states))
  fit$coefs <- NULL
  hidden <- states[colSums(problem$present) == 0]
  fit$notes <- c(
    fit$notes,
    if (length(hidden)) paste0("Not observed: ", toString(hidden), "."),
    if (length(problem$unused)) paste0("Columns not used: ", toString(problem$unused), ".")
  )
  structure(class = "ode_profile", c(fit, list(
    initial = coefs[1, ], times = problem$times, y = problem$y,
    breaks = problem$breaks, degree = problem$degree, spline_coefs = coefs
  )))
}
