# A model is m functions and their derivatives at n points, with d states, z = (x, p) and inputs u:
#   values(t, x, p, u)   n x m
#   jet(t, x, p, u)      first: n x m x (d + q), by z; second: n x m x d x (d + q), by x and z

new_model <- function(equations, states, params, inputs = NULL) {
  if (is.function(equations)) {
    values <- function_values(equations, states, params)
    return(list(states = states, params = params, values = values, jet = difference_jet(values)))
  }
  model <- read_equations(equations, attr(equations, "params"), inputs)
  c(model[c("states", "params")], symbolic_model(model$calls, length(model$states), length(model$params)))
}

symbolic_model <- function(calls, d, q) {
  values <- evaluator(calls)
  list(values = values, jet = symbolic_jet(calls, d, q, difference_jet(values)))
}

symbols <- function(d, q) c(sprintf("x%d", seq_len(d)), sprintf("p%d", seq_len(q)))

#' @importFrom stats dnorm pnorm
evaluator <- function(calls) {
  nonzero <- which(!vapply(calls, identical, NA, 0))
  function(t, x, p, u = NULL) {
    z <- c(lapply(seq_len(ncol(x)), function(j) x[, j]), as.list(p))
    scope <- list2env(c(list(t = t), stats::setNames(z, symbols(ncol(x), length(p)))), parent = topenv())
    if (!is.null(u)) for (k in seq_len(ncol(u))) scope[[paste0("u", k)]] <- u[, k]
    out <- matrix(0, length(t), length(calls))
    # A trial step may leave the function's domain; the NaN is enough to reject it.
    suppressWarnings(for (i in nonzero) out[, i] <- eval(calls[[i]], scope))
    out
  }
}

symbolic_jet <- function(calls, d, q, fallback) {
  m <- length(calls)
  by_each <- function(calls, names) {
    unlist(lapply(names, function(name) lapply(calls, derivative, name)), recursive = FALSE)
  }
  first <- evaluator(by_each(calls, symbols(d, q)))
  second <- evaluator(by_each(by_each(calls, symbols(d, 0)), symbols(d, q)))
  function(t, x, p, u = NULL) {
    jet <- list(
      first = array(first(t, x, p, u), c(length(t), m, d + q)),
      second = array(second(t, x, p, u), c(length(t), m, d, d + q))
    )
    # Such as 0 * log(0), from t^p at t = 0.
    if (is.finite(sum(jet$first, jet$second))) jet else fallback(t, x, p, u)
  }
}

# Central differences, with steps relative to each quantity so that units do not matter.
difference_jet <- function(values) {
  function(t, x, p, u = NULL) {
    d <- ncol(x)
    m <- d + length(p)
    size <- function(z) if (any(z != 0)) abs(z) + 0.01 * mean(abs(z)) else 1
    steps <- lapply(c(lapply(seq_len(d), function(j) x[, j]), as.list(p)), function(z) 1e-4 * size(z))
    moved <- function(sign, which) {
      for (k in which) {
        if (k <= d) x[, k] <- x[, k] + sign * steps[[k]] else p[k - d] <- p[k - d] + sign * steps[[k]]
      }
      values(t, x, p, u)
    }
    centre <- values(t, x, p, u)
    first <- array(0, c(dim(centre), m))
    second <- array(0, c(dim(centre), d, m))
    bend <- vector("list", m)
    for (k in seq_len(m)) {
      up <- moved(1, k)
      down <- moved(-1, k)
      # One-sided at the edge of the function's domain.
      up[!is.finite(up)] <- (2 * centre - down)[!is.finite(up)]
      down[!is.finite(down)] <- (2 * centre - up)[!is.finite(down)]
      first[, , k] <- (up - down) / (2 * steps[[k]])
      bend[[k]] <- up + down - 2 * centre
      if (k <= d) second[, , k, k] <- bend[[k]] / steps[[k]]^2
      for (j in seq_len(min(k - 1, d))) {
        mixed <- moved(1, c(j, k)) + moved(-1, c(j, k)) - 2 * centre - bend[[j]] - bend[[k]]
        second[, , j, k] <- mixed / (2 * steps[[j]] * steps[[k]])
        if (k <= d) second[, , k, j] <- second[, , j, k]
      }
    }
    second[!is.finite(second)] <- 0
    list(first = first, second = second)
  }
}
