# The ways in from Python.

# profile_ode() for rbridge.profile(), which keeps the fit as R's own bytes for a warm start.
profile_for_python <- function(equations, params, knots, knot_positions, warm_start, ...) {
  if (!is.null(warm_start)) warm_start <- unserialize(as.raw(warm_start))
  fit <- profile_ode(
    python_equations(equations, params), ..., params = params,
    knots = if (knot_positions) I(as.double(knots)) else knots, warm_start = warm_start
  )
  # These may hold Python's function, which lasts only for this call.
  fit[c("call", "equations")] <- NULL
  c(unclass(fit), list(serialised = as.integer(serialize(fit, NULL))))
}

python_equations <- function(equations, params) {
  structure(equations, params = params, class = if (is.function(equations)) "on_matrices")
}

# Profiling for rbridge.compare(). rbridge/_study.py describes the model, which Python has checked.
profile_study <- function(equations, states, params, inputs, fixed, columns, conditions, experiments, degree,
                          engine, theta, compliance, coefs) {
  engine <- one_of(engine, c("qlpspline", "CollocInfer"), "engine")
  loadNamespace("Matrix")
  began <- proc.time()[["elapsed"]]
  model <- new_model(python_equations(equations, params), states, params, inputs)
  read <- function(text, constants = NULL) {
    if (is.numeric(text)) return(text)
    translate_trees(list(parse_text(text, text)), text, states, params, inputs, constants)$calls[[1]]
  }
  problems <- lapply(experiments, function(experiment) {
    seen <- with_soft_conditions(study_observations(experiment, columns, states, read), conditions)
    hard <- conditions[is.na(conditions$weight), ]
    exact <- list(
      state = c(match(names(experiment$initial), states), hard$state),
      time = c(rep(experiment$breaks[1], length(experiment$initial)), hard$time),
      deriv = c(rep(0, length(experiment$initial)), hard$deriv),
      calls = c(lapply(experiment$initial, read, experiment$constants), as.list(hard$value))
    )
    new_problem(model, seen, experiment$breaks, degree, "gauss", exact, lapply(experiment$inputs, input_function))
  })
  p <- stats::setNames(numeric(length(params)), params)
  p[names(fixed)] <- as.double(fixed)
  study <- new_study(problems, p, which(!params %in% names(fixed)), lapply(experiments, `[[`, "slots"))
  start <- list(theta = unlist(theta), coefs = coefs, warm = !is.null(coefs) || !is.null(experiments[[1]]$curves))
  if (is.null(coefs)) {
    start$coefs <- Map(function(problem, experiment) {
      curves <- experiment$curves
      if (!is.null(curves)) colnames(curves$y) <- states
      unname(cold_coefs(problem, curves))
    }, problems, experiments)
  }
  fit <- run_engine(engine, study, start, compliance, maxiter = 200)
  c(fit, list(seconds = proc.time()[["elapsed"]] - began))
}

# A column that is a state as it stands goes in that state's place. The others follow, with a call each.
study_observations <- function(experiment, columns, states, read) {
  y <- matrix(NA_real_, length(experiment$times), length(states), dimnames = list(NULL, states))
  weights <- array(0, dim(y))
  indirect <- list()
  for (i in seq_along(columns)) {
    column <- columns[[i]]
    values <- experiment$y[, i]
    if (!is.null(column$state) && is.null(column$transform) && all(is.na(y[, column$state]))) {
      y[, column$state] <- values
      weights[, column$state] <- experiment$weights[, i]
      next
    }
    h <- if (is.null(column$state)) read(column$text) else as.name(paste0("x", column$state))
    if (!is.null(column$transform)) {
      h <- transformed(h, column$transform, column$floor)
      values <- suppressWarnings(eval(transformed(values, column$transform, column$floor)))
    }
    indirect <- c(indirect, h)
    y <- cbind(y, values)
    weights <- cbind(weights, experiment$weights[, i])
  }
  list(times = experiment$times, y = y, weights = weights, indirect = indirect)
}

# Below `floor` a transform goes on along its tangent, so that zero counts and trial curves stay in reach.
transformed <- function(h, kind, floor) {
  scale <- call(kind, quote(a))
  at_floor <- function(expression) eval(expression, list(a = floor))
  tangent <- bquote(.(at_floor(scale)) + .(at_floor(stats::D(scale, "a"))) * (a - .(floor)))
  fill(call("pick", bquote(a >= .(floor)), scale, tangent), list(h))
}

# A soft condition is one more row, which measures a state or one of its derivatives.
with_soft_conditions <- function(seen, conditions) {
  soft <- conditions[!is.na(conditions$weight), ]
  n <- length(seen$times)
  added <- function(values, elsewhere) {
    replace(matrix(elsewhere, nrow(soft), ncol(seen$y)), cbind(seq_len(nrow(soft)), soft$state), values)
  }
  list(
    times = c(seen$times, soft$time), y = rbind(seen$y, added(soft$value, NA_real_)),
    weights = rbind(seen$weights, added(soft$weight, 0)), indirect = seen$indirect,
    deriv = c(rep(0, n), soft$deriv), soft = seq_len(n + nrow(soft)) > n
  )
}

input_function <- function(input) {
  if (is.function(input)) return(input)
  if (length(input$times) == 1) return(function(t) rep(input$values, length(t)))
  stats::approxfun(input$times, input$values, if (input$kind == "step") "constant" else "linear", rule = 2)
}
