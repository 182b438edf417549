# The order and the knots of an fd object's basis, and its values by R's own B-splines.
fd_order <- function(fd) fd$basis$nbasis - length(fd$basis$params)
fd_design <- function(fd, times, deriv = 0) {
  splines::splineDesign(sort(c(rep(fd$basis$rangeval, fd_order(fd)), fd$basis$params)), times, fd_order(fd), deriv)
}

times <- seq(0, 11, 0.01)
fits <- list(
  plain = fit_decay(), positive = fit_decay(positive = "x"), crowded = fit_decay(knots = c(1:8 / 1000, 3, 6, 9)),
  kinked = qlpspline(x ~ u - k * x, decay, inputs = list(u = stepfun(4.1, c(0, 0.2)))),
  profiled = profile_ode(x ~ -k * x, decay, "time", 0.3, 10, knots = 5)
)
fd_error <- function(fit, ...) {
  fd <- as_fd(fit, ...)
  curve <- predict(fit, times)[, "x"]
  max(abs(fd_design(fd, times) %*% fd$coefs - curve)) / max(curve)
}

test_that("an fd object holds the curves on simple knots, to its tolerance", {
  for (fit in fits) {
    expect_lt(fd_error(fit), 1e-4)
    fd <- as_fd(fit)
    expect_gt(min(diff(c(0, fd$basis$params, 11))), 0)
    # fda's deriv.fd() solves least squares on this grid.
    expect_lt(kappa(fd_design(fd, seq(0, 11, length.out = 10 * fd$basis$nbasis + 1))), 1e4)
  }
  expect_lt(fd_error(fits$crowded, tolerance = 1e-6), 1e-6)
  expect_warning(as_fd(fits$kinked, tolerance = 1e-9), "agree with the fit only to")
  expect_error(as_fd(fits$plain, tolerance = 0), "above zero")
})

test_that("its roughness is that of the solution", {
  fd <- as_fd(fits$plain)
  bend <- coef(fits$plain)^2 * predict(fits$plain, times)$x
  expect_close(sum((fd_design(fd, times, 2) %*% fd$coefs)^2), sum(bend^2), 1e-3)
})

test_that("groups on one domain are its replicates", {
  runs <- rbind(cbind(decay, run = "a"), cbind(transform(decay, x = 2 * x), run = "b"))
  fit <- fit_decay(runs, group = "run")
  expect_equal(as_fd(fit)$coefs[1, ], fit$initial[, "x"])
  expect_error(as_fd(fit_decay(runs[-24, ], group = "run")), "different domains")
})
