# Clamped B-splines on `breaks` (both ends included; others may repeat), and quadrature over their intervals.

knot_vector <- function(breaks, degree) c(rep(breaks[1], degree), breaks, rep(breaks[length(breaks)], degree))

basis_matrix <- function(times, breaks, degree, deriv = 0) {
  # splineDesign() gives zero for the piecewise constant derivative at the right end.
  if (deriv == degree) times <- pmin(times, mean(utils::tail(breaks, 2)))
  splines::splineDesign(knot_vector(breaks, degree), times, degree + 1, derivs = deriv, sparse = TRUE)
}

# As basis_matrix(), with a derivative of its own for each time.
mixed_basis <- function(times, breaks, degree, deriv) {
  if (all(deriv == 0)) return(basis_matrix(times, breaks, degree))
  orders <- sort(unique(deriv))
  parts <- lapply(orders, function(order) basis_matrix(times[deriv == order], breaks, degree, order))
  do.call(rbind, parts)[order(order(deriv)), , drop = FALSE]
}

# The time near which each coefficient is about the curve's value.
greville_times <- function(breaks, degree) {
  knots <- knot_vector(breaks, degree)
  rowMeans(stats::embed(knots[-c(1, length(knots))], degree))
}

quadrature_rule <- function(breaks, rule) {
  half <- diff(breaks) / 2
  middle <- breaks[-1] - half
  if (rule == "midpoint") {
    nodes <- c(breaks[1], middle, breaks[length(breaks)])
    return(list(nodes = nodes, weights = rep(1 / length(nodes), length(nodes))))
  }
  roots <- sqrt(5 + c(2, -2) * sqrt(10 / 7)) / 3
  weights <- (322 + c(-13, 13) * sqrt(70)) / 900
  list(
    nodes = c(outer(c(-roots, 0, rev(roots)), half)) + rep(middle, each = 5),
    weights = c(outer(c(weights, 128 / 225, rev(weights)), half))
  )
}

# The sparse matrix that takes weights w to the band of t(left) %*% diag(w) %*% right. The entry
# for basis functions a and b is in row (a - 1) * (2 * degree + 1) + (b - a + degree) + 1.
band_map <- function(left, right, times, breaks, degree) {
  n <- length(times)
  first <- findInterval(times, breaks, all.inside = TRUE)
  nonzero <- function(basis) matrix(basis[cbind(seq_len(n), first + rep(0:degree, each = n))], n)
  a <- rep(0:degree, degree + 1)
  b <- rep(0:degree, each = degree + 1)
  Matrix::sparseMatrix(
    i = c(outer(first - 1, a, "+")) * (2 * degree + 1) + rep(b - a + degree + 1, each = n),
    j = rep(seq_len(n), length(a)),
    x = c(nonzero(left)[, a + 1] * nonzero(right)[, b + 1]),
    dims = c(ncol(left) * (2 * degree + 1), n)
  )
}
