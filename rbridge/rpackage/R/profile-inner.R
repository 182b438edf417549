# The inner problem of generalised profiling. With x = B c and r = x' - f(t, x, p) at the nodes,
#
#   J(c, p) = sum (y - x)^2 + sum_i sum_nodes w_i r_i^2,    w_i = compliance_i * quadrature weight,
#
# is minimised over c by Newton's method. With f_ij for df_i/dx_j, half its Hessian in c has blocks
#
#   H_jk = [j = k] (Y' O_j Y + D' w_j D) - D' w_j f_jk B - B' w_k f_kj D
#          + B' sum_i w_i (f_ij f_ik - r_i f_ijk) B,
#
# where D is the derivative of the basis B, Y is the basis at the data and O_j marks the values
# present. With the states interleaved, H is banded. The gradient in c is zero at c(p), so by the
# implicit function theorem dc/dp = -H^-1 C, with C half the mixed derivative of J in c and p.

# What depends on neither the parameters nor the compliance.
new_problem <- function(model, observations, breaks, degree, quadrature, initial) {
  rule <- quadrature_rule(breaks, quadrature)
  at_data <- basis_matrix(observations$times, breaks, degree)
  basis <- basis_matrix(rule$nodes, breaks, degree)
  slope <- basis_matrix(rule$nodes, breaks, degree, 1)
  map <- function(left, right) band_map(left, right, rule$nodes, breaks, degree)
  present <- !is.na(observations$y)
  d <- ncol(present)
  # A clamped spline starts at its first coefficient, so a known initial value fixes just that one.
  free <- c(!model$states %in% names(initial), rep(TRUE, (ncol(basis) - 1) * d))
  data_band <- band_map(at_data, at_data, observations$times, breaks, degree) %*% (present + 0)
  c(rule, observations, band_layout(ncol(basis), d, degree, free), list(
    model = model, breaks = breaks, degree = degree, initial = initial, free = free, present = present,
    at_data = at_data, basis = basis, slope = slope, data_band = as.matrix(data_band),
    maps = cbind(map(basis, basis), map(slope, basis), map(basis, slope)),
    slope_band = as.vector(map(slope, slope) %*% rule$weights),
    unanchored = cumsum(free)[which(free[seq_len(d)] & colSums(present) == 0)]
  ))
}

# The pattern of H, and where each of its stored entries is in the bands of the d^2 blocks.
band_layout <- function(size, d, degree, free) {
  entry <- expand.grid(offset = -degree:degree, a = seq_len(size), j = seq_len(d), k = seq_len(d))
  row <- (entry$a - 1) * d + entry$j
  column <- (entry$a + entry$offset - 1) * d + entry$k
  kept <- which(row <= column & column <= size * d)
  kept <- kept[free[row[kept]] & free[column[kept]]]
  index <- cumsum(free)
  pattern <- Matrix::sparseMatrix(index[row[kept]], index[column[kept]], x = kept, symmetric = TRUE)
  list(pattern = pattern, source = as.integer(pattern@x), diagonal = pattern@p[-1])
}

dense <- function(product) matrix(product@x, nrow(product))

interleave <- function(problem, by_state) t(by_state)[problem$free]

separate <- function(problem, interleaved) {
  full <- numeric(length(problem$free))
  full[problem$free] <- interleaved
  matrix(full, ncol = ncol(problem$y), byrow = TRUE)
}

inner_point <- function(problem, coefs, p, compliance) {
  x <- dense(problem$basis %*% coefs)
  r <- dense(problem$slope %*% coefs) - problem$model$values(problem$nodes, x, p)
  e <- problem$y - dense(problem$at_data %*% coefs)
  e[!problem$present] <- 0
  w <- outer(problem$weights, compliance)
  list(
    coefs = coefs, p = p, compliance = compliance, x = x, r = r, e = e, w = w,
    ssr = sum(e^2), criterion = sum(e^2) + sum(w * r^2)
  )
}

# The transpose of dr/dc, applied to v (nodes x states), as a matrix shaped like the coefficients.
pull_back <- function(problem, jet, v, extra = 0) {
  d <- ncol(v)
  for (i in seq_len(d)) extra <- extra + v[, i] * matrix(jet$first[, i, seq_len(d)], ncol = d)
  dense(Matrix::crossprod(problem$slope, v)) - dense(Matrix::crossprod(problem$basis, extra))
}

# The Cholesky factor of H, or NULL where H is not positive definite. A positive `damping` selects
# the Gauss-Newton form, without the terms in r_i f_ijk, and inflates its diagonal.
inner_factor <- function(problem, point, jet, damping = 0) {
  d <- ncol(point$x)
  j <- rep(seq_len(d), d)
  k <- rep(seq_len(d), each = d)
  f <- matrix(jet$first, nrow(point$x))
  curvature <- 0
  for (i in seq_len(d)) {
    term <- f[, i + (j - 1) * d] * f[, i + (k - 1) * d]
    if (damping == 0) term <- term - point$r[, i] * c(jet$second[, i, , seq_len(d)])
    curvature <- curvature + point$w[, i] * term
  }
  cross <- -point$w[, j, drop = FALSE] * f[, seq_len(d * d)]
  bands <- dense(problem$maps %*% rbind(matrix(curvature, ncol = d * d), cross, cross[, k + (j - 1) * d, drop = FALSE]))
  bands[, j == k] <- bands[, j == k] + problem$data_band + outer(problem$slope_band, point$compliance)
  entries <- bands[problem$source]
  if (!is.finite(sum(entries))) return(NULL)
  entries[problem$diagonal] <- entries[problem$diagonal] * (1 + damping)
  # The level of a hidden state that feeds back into nothing is arbitrary, which makes H singular.
  anchors <- problem$diagonal[problem$unanchored]
  entries[anchors] <- entries[anchors] * (1 + 1e-11)
  hessian <- problem$pattern
  hessian@x <- entries
  tryCatch(
    suppressWarnings(Matrix::Cholesky(hessian, perm = FALSE, LDL = FALSE, super = FALSE)),
    error = function(problem) NULL
  )
}

# The point at c(p), with `converged`, and there the `jet` and the `factor` of the exact H.
solve_inner <- function(problem, coefs, p, compliance, maxiter = 60) {
  point <- inner_point(problem, coefs, p, compliance)
  rounding <- 1e-22 * sum(problem$y^2, na.rm = TRUE)
  for (iteration in seq_len(if (is.finite(point$criterion)) maxiter else 0)) {
    jet <- problem$model$jet(problem$nodes, point$x, p)
    descent <- dense(Matrix::crossprod(problem$at_data, point$e)) - pull_back(problem, jet, point$w * point$r)
    descent <- interleave(problem, descent)
    better <- NULL
    for (damping in c(0, 1e-12, 1e-8, 1e-5, 1e-2, 10)) {
      factor <- inner_factor(problem, point, jet, damping)
      if (is.null(factor)) next
      step <- as.vector(Matrix::solve(factor, descent, system = "A"))
      along <- function(length) inner_point(problem, point$coefs + length * separate(problem, step), p, compliance)
      if (damping == 0 && isTRUE(sum(step * descent) <= 1e-12 * point$criterion + rounding)) {
        last <- along(1)
        return(c(last, list(converged = is.finite(last$criterion), jet = jet, factor = factor)))
      }
      better <- backtrack(along, point$criterion, if (damping == 0) 2 else 6)
      if (!is.null(better)) break
    }
    if (is.null(better)) break
    point <- better
  }
  c(point, list(converged = FALSE))
}

backtrack <- function(along, criterion, halvings) {
  for (length in 2^-(0:halvings)) {
    trial <- along(length)
    if (isTRUE(trial$criterion < criterion)) return(trial)
  }
  NULL
}

# dc/dp at a converged point: a matrix of coefficients for each of the parameters `estimated`.
coefficient_slopes <- function(problem, point, estimated) {
  d <- ncol(point$x)
  jet <- point$jet
  minus_mixed <- vapply(d + estimated, function(m) {
    bend <- 0
    for (i in seq_len(d)) bend <- bend - point$w[, i] * point$r[, i] * matrix(jet$second[, i, , m], ncol = d)
    interleave(problem, pull_back(problem, jet, point$w * c(jet$first[, , m]), bend))
  }, numeric(sum(problem$free)))
  slopes <- dense(Matrix::solve(point$factor, matrix(minus_mixed, ncol = length(estimated)), system = "A"))
  lapply(seq_along(estimated), function(m) separate(problem, slopes[, m]))
}
