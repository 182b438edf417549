# The outer problem of generalised profiling: minimise sum (y - x(c(p)))^2 over p, by
# Levenberg-Marquardt steps on the Jacobian that the implicit function theorem gives.
#
# An engine returns p, coefs, the `jacobian` of the fitted values, `converged` and `n_iter`.

# Convergence is judged as by nls(): the share of the residual that the parameters could still
# explain. Rounding can stop progress short of the target, and then this much is accepted.
acceptable_offset <- 1e-4

profile_natively <- function(problem, start, compliance, estimated, maxiter) {
  direct <- function() solve_outer(problem, start, compliance, estimated, maxiter)
  stages <- if (!start$warm) compliance_stages(problem, compliance)
  if (!length(stages)) return(direct())
  fit <- start
  n_iter <- 0
  for (stage in stages) {
    staged <- solve_outer(problem, fit, stage, estimated, min(maxiter, 20), tol = 0.02)
    if (staged$converged) fit <- staged
    n_iter <- n_iter + staged$n_iter
  }
  fit <- solve_outer(problem, fit, compliance, estimated, maxiter)
  fit$n_iter <- fit$n_iter + n_iter
  if (fit$converged) return(fit)
  other <- direct()
  if (other$converged) other else fit
}

# A low compliance lets the curves follow the data, where the outer criterion has few local minima.
# The two terms of the inner criterion balance when the compliance is about the spacing of the data.
compliance_stages <- function(problem, compliance) {
  balanced <- diff(range(problem$breaks))^2 / length(unique(problem$times)) / sum(problem$weights)
  levels <- balanced * 30^(0:8)
  lapply(levels[3 * levels < max(compliance)], function(level) pmin(compliance, level))
}

solve_outer <- function(problem, start, compliance, estimated, maxiter, tol = 1e-6) {
  point <- solve_inner(problem, start$coefs, start$p, compliance, maxiter = 300)
  if (!point$converged) return(c(point, list(n_iter = 0)))
  damping <- 0
  for (n_iter in 0:maxiter) {
    slopes <- coefficient_slopes(problem, point, estimated)
    jacobian <- vapply(slopes, function(s) dense(problem$at_data %*% s)[problem$present], problem$y[problem$present])
    linear <- linearise(jacobian, point$e[problem$present], problem$y)
    converged <- linear$offset <= tol
    if (converged || n_iter == maxiter) break
    trial <- NULL
    while (is.null(trial) && damping < 1e6) {
      trial <- outer_trial(problem, point, slopes, estimated, linear$step(damping))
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
  list(p = point$p, coefs = point$coefs, jacobian = jacobian, converged = converged, n_iter = n_iter)
}

# The point after `step`, or NULL unless it is better.
outer_trial <- function(problem, point, slopes, estimated, step) {
  p <- point$p
  p[estimated] <- p[estimated] + step
  predicted <- point$coefs + Reduce(`+`, Map(`*`, slopes, step))
  trial <- solve_inner(problem, predicted, p, point$compliance)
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
