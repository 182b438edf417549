# The inner problem of generalised profiling, for one experiment. With x = B c, the residuals are
# r = x' - f(t, x, p) at the nodes and e = y - h(t, x, p) at the data, and
#
#   J(c, p) = sum_i sum_data v_i e_i^2 + sum_i sum_nodes w_i r_i^2,    w_i = compliance_i * quadrature weight,
#
# is minimised over c by Newton's method. With f_ij for df_i/dx_j, half its Hessian in c has blocks
#
#   H_jk = [j = k] D' w_j D - D' w_j f_jk B - B' w_k f_kj D
#          + B' sum_i w_i (f_ij f_ik - r_i f_ijk) B + Y' sum_i v_i (h_ij h_ik - e_i h_ijk) Y,
#
# where D is the derivative of the basis B, and Y is the basis at the data. With the states
# interleaved, H is banded. The gradient in c is zero at c(p), so by the implicit function theorem
# dc/dp = -H^-1 C, with C half the mixed derivative of J in c and p. Exact conditions confine both
# this and Newton's steps to the columns of Z; see new_constraints().

inner_point <- function(problem, coefs, p, compliance) {
  x <- dense(problem$basis %*% coefs)
  r <- dense(problem$slope %*% coefs) - problem$model$values(problem$nodes, x, p, problem$node_inputs)
  at_data <- dense(problem$at_data %*% coefs)
  e <- problem$y - problem$observation$values(problem$times, at_data, p, problem$data_inputs)
  e[!problem$present] <- 0
  w <- outer(problem$node_weights, compliance)
  list(
    coefs = coefs, p = p, compliance = compliance, x = x, at_data = at_data, r = r, e = e, w = w,
    criterion = sum(problem$weights * e^2) + sum(w * r^2)
  )
}

# The process and the observations enter J alike: as a jet, with its weights and residuals.
inner_terms <- function(problem, point) {
  f <- problem$model$jet(problem$nodes, point$x, point$p, problem$node_inputs)
  h <- problem$observation$jet(problem$times, point$at_data, point$p, problem$data_inputs)
  # h need not be defined where nothing was measured.
  h <- lapply(h, replace, c(!problem$present), 0)
  list(f = c(f, list(w = point$w, r = point$r)), h = c(h, list(w = problem$weights, r = point$e)))
}

# sum_i w_i r_i f_ij, with a column for each state j.
term_slope <- function(term) {
  d <- dim(term$second)[3]
  total <- 0
  for (i in seq_len(ncol(term$r))) total <- total + term$w[, i] * term$r[, i] * c(term$first[, i, seq_len(d)])
  matrix(total, ncol = d)
}

# sum_i w_i (f_ij f_ik - r_i f_ijk), with a column for each state j within each k, a state or a parameter.
term_curvature <- function(term, k, exact = TRUE) {
  d <- dim(term$second)[3]
  total <- 0
  for (i in seq_len(ncol(term$r))) {
    own <- c(term$first[, i, seq_len(d)]) * c(term$first[, i, rep(k, each = d)])
    if (exact) own <- own - term$r[, i] * c(term$second[, i, , k])
    total <- total + term$w[, i] * own
  }
  matrix(total, nrow(term$r))
}

# D' on_slope + B' on_nodes + Y' on_data, interleaved.
pull_back <- function(problem, on_slope, on_nodes, on_data) {
  back <- function(basis, values) dense(Matrix::crossprod(basis, values))
  interleave(back(problem$slope, on_slope) + back(problem$basis, on_nodes) + back(problem$at_data, on_data))
}

# H and the Cholesky factor of Z' H Z, or NULL where that is not positive definite. A positive
# `damping` selects the Gauss-Newton form, without second derivatives, and inflates its diagonal.
inner_factor <- function(problem, point, terms, damping = 0) {
  d <- ncol(point$x)
  j <- rep(seq_len(d), d)
  k <- rep(seq_len(d), each = d)
  curvature <- lapply(terms, term_curvature, seq_len(d), damping == 0)
  cross <- -point$w[, j, drop = FALSE] * c(terms$f$first[, , seq_len(d)])
  bands <- dense(problem$maps %*% rbind(curvature$f, cross, cross[, k + (j - 1) * d, drop = FALSE], curvature$h))
  bands[, j == k] <- bands[, j == k] + outer(problem$slope_band, point$compliance)
  entries <- bands[problem$source]
  if (!is.finite(sum(entries))) return(NULL)
  entries[problem$diagonal] <- entries[problem$diagonal] * (1 + damping)
  # The level of a hidden state that feeds back into nothing is arbitrary, which makes H singular.
  anchors <- problem$diagonal[problem$unanchored]
  entries[anchors] <- entries[anchors] * (1 + 1e-11)
  hessian <- problem$pattern
  hessian@x <- entries
  z <- problem$constraints$z
  reduced <- if (is.null(z)) hessian else Matrix::forceSymmetric(Matrix::crossprod(z, hessian %*% z))
  cholesky <- tryCatch(
    suppressWarnings(Matrix::Cholesky(reduced, perm = FALSE, LDL = FALSE, super = FALSE)),
    error = function(problem) NULL
  )
  if (!is.null(cholesky)) list(hessian = hessian, cholesky = cholesky, z = z)
}

# Z (Z' H Z)^-1 Z' right.
solve_factor <- function(factor, right) {
  if (is.null(factor$z)) return(dense(Matrix::solve(factor$cholesky, as.matrix(right), system = "A")))
  dense(factor$z %*% Matrix::solve(factor$cholesky, Matrix::crossprod(factor$z, right), system = "A"))
}

# The point at c(p), with `converged`, and there the `terms` and the `factor` of the exact H.
solve_inner <- function(problem, coefs, p, compliance, maxiter = 60) {
  point <- inner_point(problem, meet_constraints(problem$constraints, coefs, p), p, compliance)
  rounding <- 1e-22 * sum(problem$weights * problem$y^2, na.rm = TRUE)
  for (iteration in seq_len(if (is.finite(point$criterion)) maxiter else 0)) {
    terms <- inner_terms(problem, point)
    descent <- pull_back(problem, -point$w * point$r, term_slope(terms$f), term_slope(terms$h))
    better <- NULL
    for (damping in c(0, 1e-12, 1e-8, 1e-5, 1e-2, 10)) {
      factor <- inner_factor(problem, point, terms, damping)
      if (is.null(factor)) next
      step <- solve_factor(factor, descent)
      along <- function(length) inner_point(problem, point$coefs + length * separate(step, ncol(coefs)), p, compliance)
      if (damping == 0 && isTRUE(sum(step * descent) <= 1e-12 * point$criterion + rounding)) {
        last <- along(1)
        return(c(last, list(converged = is.finite(last$criterion), terms = terms, factor = factor)))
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
  terms <- point$terms
  minus_mixed <- vapply(d + estimated, function(m) {
    pull_back(problem, point$w * c(terms$f$first[, , m]), -term_curvature(terms$f, m), -term_curvature(terms$h, m))
  }, numeric(length(point$coefs)))
  held <- constraint_slopes(problem$constraints, point$coefs, point$p, estimated)
  slopes <- held + solve_factor(point$factor, minus_mixed - dense(point$factor$hessian %*% held))
  lapply(seq_along(estimated), function(m) separate(slopes[, m], d))
}

# The slopes of the weighted fitted values, through the curves and through the parameters in h.
fitted_slopes <- function(problem, point, estimated, slopes) {
  d <- ncol(point$x)
  first <- point$terms$h$first
  vapply(seq_along(estimated), function(m) {
    moved <- dense(problem$at_data %*% slopes[[m]])
    total <- c(first[, , d + estimated[m]])
    for (j in seq_len(d)) total <- total + c(first[, , j]) * moved[, j]
    weighted(problem, total)
  }, numeric(sum(problem$present)))
}

weighted <- function(problem, values, which = problem$present) (sqrt(problem$weights) * values)[which]
