# One experiment laid on its splines: all that depends on neither the parameters nor the compliance.
#
# `observations` has `times` and `y`, whose first columns are the states themselves. Optionally:
#   indirect   a call h(t, x, p, u) for each further column of y
#   weights    shaped like y
#   deriv      for each row, the derivative of the curves that it sees
#   soft       the rows that are conditions: fitted like the others, but not counted as data
# `exact` has a `state`, `time` and `deriv` for each exact condition, and its value as one of `calls`.
# `inputs` are functions of time.

new_problem <- function(model, observations, breaks, degree, quadrature, exact, inputs = list()) {
  rule <- quadrature_rule(unique(breaks), quadrature)
  d <- length(model$states)
  q <- length(model$params)
  seen <- utils::modifyList(list(weights = 1, deriv = 0, soft = FALSE), observations)
  present <- !is.na(seen$y)
  seen$weights <- seen$weights * present
  at_data <- mixed_basis(seen$times, breaks, degree, seen$deriv)
  basis <- basis_matrix(rule$nodes, breaks, degree)
  slope <- basis_matrix(rule$nodes, breaks, degree, 1)
  map <- function(left, right) band_map(left, right, rule$nodes, breaks, degree)
  inputs_at <- function(t) if (length(inputs)) matrix(vapply(inputs, function(input) input(t), t), length(t))
  c(seen, band_layout(ncol(basis), d, degree), list(
    model = model, observation = symbolic_model(c(lapply(symbols(d, 0), as.name), seen$indirect), d, q),
    nodes = rule$nodes, node_weights = rule$weights, breaks = breaks, degree = degree,
    present = present, measured = present & !seen$soft, at_data = at_data, basis = basis, slope = slope,
    node_inputs = inputs_at(rule$nodes), data_inputs = inputs_at(seen$times),
    maps = cbind(
      map(basis, basis), map(slope, basis), map(basis, slope), band_map(at_data, at_data, seen$times, breaks, degree)
    ),
    slope_band = as.vector(map(slope, slope) %*% rule$weights),
    unanchored = which(colSums(present)[seq_len(d)] == 0),
    constraints = if (length(exact$state)) new_constraints(exact, breaks, degree, d, q)
  ))
}

# The pattern of H, and where each of its stored entries is in the bands of the d^2 blocks.
band_layout <- function(size, d, degree) {
  entry <- expand.grid(offset = -degree:degree, a = seq_len(size), j = seq_len(d), k = seq_len(d))
  row <- (entry$a - 1) * d + entry$j
  column <- (entry$a + entry$offset - 1) * d + entry$k
  kept <- which(row <= column & column <= size * d)
  pattern <- Matrix::sparseMatrix(row[kept], column[kept], x = kept, symmetric = TRUE)
  list(pattern = pattern, source = as.integer(pattern@x), diagonal = pattern@p[-1])
}

dense <- function(product) matrix(product@x, nrow(product))

interleave <- function(by_state) c(t(by_state))

separate <- function(interleaved, d) matrix(interleaved, ncol = d, byrow = TRUE)

# Exact conditions are A c = b(p). Each is solved for one coefficient, its pivot, so that
# c = Z z + (lift b at the pivots) for the other coefficients z. B-splines are local, so Z is banded.
new_constraints <- function(exact, breaks, degree, d, q) {
  m <- length(exact$state)
  rows <- as.matrix(mixed_basis(exact$time, breaks, degree, exact$deriv))
  a <- matrix(0, m, ncol(rows) * d)
  for (i in seq_len(m)) a[i, (seq_len(ncol(rows)) - 1) * d + exact$state[i]] <- rows[i, ]
  size <- sqrt(rowSums(a^2))
  a <- a / size
  if (m >= ncol(a) || qr(t(a))$rank < m) {
    input_error("The splines cannot meet each exact condition separately. Add knots, or remove a condition.")
  }
  pivots <- qr(a, LAPACK = TRUE)$pivot[seq_len(m)]
  others <- seq_len(ncol(a))[-pivots]
  inverse <- solve(a[, pivots, drop = FALSE])
  tied <- -inverse %*% a[, others, drop = FALSE]
  at <- which(tied != 0, arr.ind = TRUE)
  list(
    pivots = pivots, lift = sweep(inverse, 2, size, "/"), tied = tied, values = symbolic_model(exact$calls, d, q),
    z = Matrix::sparseMatrix(
      c(others, pivots[at[, 1]]), c(seq_along(others), at[, 2]), x = c(rep(1, length(others)), tied[at])
    )
  )
}

meet_constraints <- function(constraints, coefs, p) {
  if (is.null(constraints)) return(coefs)
  flat <- interleave(coefs)
  b <- c(constraints$values$values(0, matrix(0, 1, ncol(coefs)), p))
  flat[constraints$pivots] <- constraints$lift %*% b + constraints$tied %*% flat[-constraints$pivots]
  separate(flat, ncol(coefs))
}

# How the interleaved coefficients follow b(p) while z is held: a column for each of `estimated`.
constraint_slopes <- function(constraints, coefs, p, estimated) {
  slopes <- matrix(0, length(coefs), length(estimated))
  if (is.null(constraints)) return(slopes)
  first <- constraints$values$jet(0, matrix(0, 1, ncol(coefs)), p)$first[, , ncol(coefs) + estimated]
  slopes[constraints$pivots, ] <- constraints$lift %*% matrix(first, ncol = length(estimated))
  slopes
}

# Experiments that are fitted together. In each, the parameters `estimated` are the entries `slots`
# of one vector theta, and the others keep their values in `p`.
new_study <- function(problems, p, estimated, slots = list(seq_along(estimated))) {
  list(problems = problems, p = p, estimated = estimated, slots = slots)
}

own_parameters <- function(study, theta, i) replace(study$p, study$estimated, theta[study$slots[[i]]])
