# Checks on the arguments of profile_ode(), and its starting curves.

max_knots <- 100000

is_count <- function(x, least) is.numeric(x) && length(x) == 1 && is.finite(x) && x >= least && x == round(x)

one_of <- function(value, choices, where) {
  if (identical(value, choices)) return(choices[1])
  if (!is.character(value) || length(value) != 1) input_error(where, " must be one of ", quoted(choices), ".")
  check_known(value, choices, "choice", where)
  value
}

# A named vector of finite numbers, from a vector or a list.
named_numbers <- function(values, where, known = names(values), kind = "parameter") {
  if (!length(values)) return(numeric())
  values <- lapply(plain_numbers(values), plain_numbers)
  named <- !is.null(names(values)) && all(nzchar(names(values))) && !anyDuplicated(names(values))
  if (!named) input_error(where, " must name each ", kind, " once, as in c(name = 1).")
  check_known(names(values), known, kind, where)
  good <- vapply(values, function(value) is.numeric(value) && length(value) == 1 && is.finite(value), NA)
  if (!all(good)) input_error(where, ": ", quoted(names(values)[!good][1]), " must be one finite number.")
  vapply(values, as.double, 0)
}

# The position of the column `name`, apart from case and surrounding spaces, or NA.
find_column <- function(name, columns, exact_only = character()) {
  found <- which(columns == name)
  if (!length(found)) found <- which(tolower(trimws(columns)) == tolower(name) & !columns %in% exact_only)
  if (length(found) > 1) input_error("The columns ", quoted(columns[found]), " all match ", quoted(name), ". Keep one.")
  found[1]
}

numeric_column <- function(values, name) {
  values <- plain_numbers(values)
  if (!is.numeric(values) && !all(is.na(values))) {
    input_error("The column ", quoted(name), " is of class ", class(values)[1], ". Convert it to numbers.")
  }
  if (any(is.infinite(values))) {
    input_error("The column ", quoted(name), " is infinite in row ", which(is.infinite(values))[1], ". Use NA.")
  }
  as.double(values)
}

with_state_names <- function(data, states) {
  if (is.null(colnames(data))) {
    if (ncol(data) != length(states)) input_error("Name the columns of data after the states they measure.")
    colnames(data) <- states
  }
  data
}

# The data as columns, and the times apart from them.
split_data <- function(data, time, states) {
  if (is.matrix(data)) data <- as.data.frame(with_state_names(plain_numbers(data), states))
  if (!is.list(data) || is.null(names(data))) input_error("data must be a data frame or a matrix.")
  columns <- as.list(data)
  if (is.character(time) && length(time) == 1) {
    position <- find_column(time, names(columns), states)
    if (is.na(position)) check_known(time, names(columns), "column", "time")
    times <- numeric_column(columns[[position]], time)
    columns <- columns[-position]
  } else {
    times <- numeric_column(time, "time")
  }
  if (any(lengths(columns) != length(times))) {
    input_error("There are ", length(times), " times. Give every column of data that many rows.")
  }
  list(times = times, columns = columns)
}

# The rows that hold a measurement: `times`, and `y` with a column for every state.
read_observations <- function(table, states) {
  positions <- vapply(states, find_column, 0L, names(table$columns), states)
  if (all(is.na(positions))) {
    input_error("No column of data is named after a state (", toString(states), "). Rename the columns.")
  }
  y <- matrix(NA_real_, length(table$times), length(states), dimnames = list(NULL, states))
  for (j in which(!is.na(positions))) y[, j] <- numeric_column(table$columns[[positions[j]]], states[j])
  measured <- rowSums(!is.na(y)) > 0
  if (anyNA(table$times[measured])) {
    input_error("Row ", which(measured & is.na(table$times))[1], " has no time. Give it one, or drop it.")
  }
  unused <- names(table$columns)[setdiff(seq_along(table$columns), positions)]
  list(times = table$times[measured], y = y[measured, , drop = FALSE], unused = unused)
}

read_breaks <- function(knots, domain, times) {
  limits <- range(times)
  domain <- plain_numbers(domain)
  knots <- plain_numbers(knots)
  if (!is.null(domain)) {
    if (length(domain) != 2 || !(is.numeric(domain) || all(is.na(domain))) || any(is.infinite(domain))) {
      input_error("domain must be c(start, end), with NA for the data's own limit.")
    }
    limits <- ifelse(is.na(domain), limits, domain)
  }
  if (limits[1] > min(times) || limits[2] < max(times)) {
    input_error("domain must cover the times of the data, ", min(times), " to ", max(times), ".")
  }
  if (limits[1] == limits[2]) input_error("All the data are at one time. Give a domain, or more times.")
  if (is_count(knots, 0) && !inherits(knots, "AsIs")) {
    if (knots > max_knots) input_error("knots must be at most ", format(max_knots, scientific = FALSE), ".")
    return(seq(limits[1], limits[2], length.out = knots + 2))
  }
  breaks <- if (is.numeric(knots) && !anyNA(knots)) unique(c(limits[1], sort(as.double(knots)), limits[2]))
  if (is.null(breaks) || any(knots < limits[1] | knots > limits[2]) || anyDuplicated(knots)) {
    input_error("knots must be a count, or distinct positions from ", limits[1], " to ", limits[2], ".")
  }
  breaks
}

read_compliance <- function(compliance, states) {
  if (is.null(names(compliance)) && length(compliance) %in% c(1, length(states))) {
    compliance <- stats::setNames(rep_len(compliance, length(states)), states)
  }
  compliance <- named_numbers(compliance, "compliance", states, "state")[states]
  if (anyNA(compliance) || any(compliance <= 0)) {
    input_error("compliance must be a positive number, or one for each of ", toString(states), ".")
  }
  compliance
}

# Every parameter's value, in the model's order.
read_parameters <- function(start_params, fixed, params, warm_start) {
  if (is.null(names(start_params)) && length(start_params) == length(setdiff(params, names(fixed)))) {
    start_params <- stats::setNames(as.list(start_params), setdiff(params, names(fixed)))
  }
  values <- c(fixed, named_numbers(start_params, "start_params", params), warm_start$coefficients)
  absent <- setdiff(params, names(values))
  if (length(absent)) input_error("Give ", quoted(absent), " a value in start_params or in fixed.")
  values[params]
}

# Coefficients to start from: the `curves`, or else the data. Other states are level.
cold_coefs <- function(problem, curves, levels = NULL) {
  states <- problem$model$states
  at <- greville_times(problem$breaks, problem$degree)
  vapply(states, function(state) {
    source <- if (any(!is.na(curves$y[, state]))) curves else problem
    seen <- !is.na(source$y[, state])
    y <- source$y[seen, state]
    if (length(unique(source$times[seen])) > 1) {
      return(stats::approx(source$times[seen], y, at, rule = 2, ties = mean)$y)
    }
    if (!length(y)) y <- if (state %in% names(levels)) levels[[state]] else abs(problem$y[problem$present])
    rep(mean(y), length(at))
  }, at)
}

warm_coefs <- function(problem, fit) {
  if (identical(fit$breaks, problem$breaks) && fit$degree == problem$degree) {
    return(fit$spline_coefs[, problem$model$states, drop = FALSE])
  }
  at <- pmin(pmax(greville_times(problem$breaks, problem$degree), fit$breaks[1]), max(fit$breaks))
  stats::predict(fit, at)[, problem$model$states, drop = FALSE]
}

new_start <- function(problem, theta, initial, start_states, warm_start, time) {
  states <- problem$model$states
  coefs <- if (!is.null(warm_start)) {
    warm_coefs(problem, warm_start)
  } else if (is.data.frame(start_states)) {
    table <- split_data(start_states, if (is.character(time)) time else "time", states)
    cold_coefs(problem, read_observations(table, states), initial)
  } else {
    cold_coefs(problem, NULL, c(named_numbers(start_states, "start_states", states, "state"), initial))
  }
  list(theta = theta, coefs = list(unname(coefs)), warm = !is.null(warm_start) || is.data.frame(start_states))
}
