# The outer problem of generalised profiling: minimise sum v (y - h)^2 along c(p), over all the
# experiments of a study, by Levenberg-Marquardt steps on the Jacobian from the implicit function theorem.
#
# An engine returns theta, each experiment's coefs, the `jacobian` of the weighted fitted values,
# `converged` and `n_iter`.

# Convergence is judged as by nls(): the share of the residual that the parameters could still
# explain. Rounding can stop progress short of the target, and then this much is accepted.
acceptable_offset <- 1e-4

profile_natively <- function(study, start, compliance, maxiter) {
  direct <- function() solve_outer(study, start, compliance, maxiter)
  stages <- if (!start$warm) compliance_stages(study, compliance)
  if (!length(stages)) return(direct())
  fit <- start
  n_iter <- 0
  for (stage in stages) {
    staged <- solve_outer(study, fit, stage, min(maxiter, 20), tol = 0.02)
    if (staged$converged) fit <- staged
    n_iter <- n_iter + staged$n_iter
  }
  fit <- solve_outer(study, fit, compliance, maxiter)
  fit$n_iter <- fit$n_iter + n_iter
  if (fit$converged) return(fit)
  other <- direct()
  if (other$converged) other else fit
}

# A low compliance lets the curves follow the data, where the outer criterion has few local minima.
# The two terms of the inner criterion balance when the compliance is about the spacing of the data.
compliance_stages <- function(study, compliance) {
  balanced <- min(vapply(study$problems, function(problem) {
    spacing <- diff(range(problem$breaks))^2 / length(unique(problem$times)) / sum(problem$node_weights)
    spacing * mean(problem$weights[problem$measured])
  }, 0))
  levels <- balanced * 30^(0:8)
  lapply(levels[3 * levels < max(compliance)], function(level) pmin(compliance, level))
}

solve_outer <- function(study, start, compliance, maxiter, tol = 1e-6) {
  point <- outer_point(study, start$theta, start$coefs, compliance, maxiter = 300)
  if (!point$converged) return(c(point[c("theta", "coefs", "converged")], list(n_iter = 0)))
  y <- unlist(lapply(study$problems, function(problem) weighted(problem, problem$y)))
  damping <- 0
  for (n_iter in 0:maxiter) {
    slopes <- Map(coefficient_slopes, study$problems, point$inner, list(study$estimated))
    jacobian <- outer_jacobian(study, point, slopes)
    linear <- linearise(jacobian, point$residuals, y)
    converged <- linear$offset <= tol
    if (converged || n_iter == maxiter) break
    trial <- NULL
    while (is.null(trial) && damping < 1e6) {
      trial <- outer_trial(study, point, slopes, compliance, linear$step(damping))
      if (is.null(trial) && linear$offset <= acceptable_offset && damping > 1) break
      # Gauss-Newton overshoots where residuals are large, and then gains less than it predicts.
      gain <- if (is.null(trial)) 0 else (point$ssr - trial$ssr) / linear$decrease(damping)
      if (gain < 0.5) damping <- max(if (gain > 0) 2 * damping else 10 * damping, 1e-4)
      if (gain > 0.9) damping <- damping / 5
    }
    if (is.null(trial)) {
      converged <- linear$offset <= acceptable_offset
      break
    }
    point <- trial
  }
  list(theta = point$theta, coefs = point$coefs, jacobian = jacobian, converged = converged, n_iter = n_iter)
}

# Given theta, the experiments are independent.
outer_point <- function(study, theta, coefs, compliance, ...) {
  inner <- lapply(seq_along(coefs), function(i) {
    solve_inner(study$problems[[i]], coefs[[i]], own_parameters(study, theta, i), compliance, ...)
  })
  residuals <- unlist(Map(function(problem, point) weighted(problem, point$e), study$problems, inner))
  list(
    theta = theta, inner = inner, coefs = lapply(inner, `[[`, "coefs"), residuals = residuals,
    ssr = sum(residuals^2), converged = all(vapply(inner, `[[`, NA, "converged"))
  )
}

outer_jacobian <- function(study, point, slopes) {
  do.call(rbind, lapply(seq_along(slopes), function(i) {
    rows <- matrix(0, sum(study$problems[[i]]$present), length(point$theta))
    rows[, study$slots[[i]]] <- fitted_slopes(study$problems[[i]], point$inner[[i]], study$estimated, slopes[[i]])
    rows
  }))
}

# The point after `step`, or NULL unless it is better.
outer_trial <- function(study, point, slopes, compliance, step) {
  predicted <- Map(function(coefs, slopes, slots) {
    coefs + Reduce(`+`, Map(`*`, slopes, step[slots]))
  }, point$coefs, slopes, study$slots)
  trial <- outer_point(study, point$theta + step, predicted, compliance)
  if (trial$converged && trial$ssr < point$ssr) trial
}

# The least-squares problem in scaled parameters, without the directions that the data cannot see.
linearise <- function(jacobian, residuals, y) {
  if (!all(is.finite(jacobian))) return(list(offset = Inf, step = function(damping) NaN))
  scale <- pmax(sqrt(colSums(jacobian^2)), 1e-150)
  parts <- svd(sweep(jacobian, 2, scale, "/"))
  seen <- parts$d > 1e-7 * parts$d[1]
  d <- parts$d[seen]
  v <- parts$v[, seen, drop = FALSE] / scale
  explained <- crossprod(parts$u[, seen, drop = FALSE], residuals)
  list(
    # The floor lets data without noise converge.
    offset = sqrt(sum(explained^2) / max(sum(residuals^2), 1e-12 * sum(y^2, na.rm = TRUE), 1e-300)),
    step = function(damping) c(v %*% (explained * d / (d^2 + damping))),
    decrease = function(damping) sum(explained^2 * (1 - (damping / (d^2 + damping))^2)),
    unscaled_covariance = if (all(seen)) v %*% (t(v) / d^2)
  )
}
