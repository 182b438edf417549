predation <- list(hare ~ hare * (beta - zeta * lynx), lynx ~ -lynx * (delta - eta * hare))
imposed <- qlpspline(predation, lynx_hare, time = "year", noise = 2)
drifting <- update(imposed, compliance = list(hare = "ml", lynx = "ml"))

test_that("the default fit says in R's terms that its residuals drift", {
  expect_lt(imposed$drift_p, 0.001)
  expect_match(imposed$notes, "compliance = \"ml\"", fixed = TRUE)
  expect_output(print(summary(imposed)), "Test for drift: p-value <0.001")
})

test_that("a fit by marginal likelihood has process noise, and compares with the default", {
  expect_equal(drifting$process_noise, 1 / sqrt(drifting$compliance))
  expect_output(print(drifting), "Process noise: hare = 2.98")
  expect_equal(attr(logLik(drifting), "df") - attr(logLik(imposed), "df"), 2)
  expect_equal(anova(imposed, drifting)$Chisq[2], 2 * (drifting$loglik - imposed$loglik))
  expect_equal(update(imposed, compliance = list(hare = "ml", lynx = Inf))$process_noise[["lynx"]], 0)
  expect_error(vcov(drifting, cov_type = "sandwich"), "cannot be combined")
})

test_that("its forecasts have intervals, and its Pearson residuals are errors of prediction", {
  ahead <- lapply(list(imposed, drifting), predict, c(1921, 1925), forecast = TRUE, interval = "confidence")
  expect_true(all(ahead[[2]]$se > 2 * ahead[[1]]$se))
  expect_equal(ahead[[2]]$fit, unlist(predict(drifting, c(1921, 1925), forecast = TRUE)[-1], use.names = FALSE))
  expect_equal(sd(residuals(drifting, "pearson")), 1, tolerance = 0.15)
  expect_equal(dim(simulate(drifting, seed = 1)$sim_1), c(21, 2))
})

test_that("a known process noise gives the likelihood of a random walk", {
  set.seed(1)
  walk <- data.frame(time = 1:20, x = cumsum(rnorm(20, 0.5, 0.3)) + rnorm(20, sd = 0.2))
  fit <- qlpspline(x ~ trend, walk, domain = c(0, NA), initial = c(x = 0), noise = 0.2, process_noise = c(x = 0.3))
  covariance <- 0.09 * outer(1:20, 1:20, pmin) + diag(0.04, 20)
  errors <- walk$x - coef(fit) * walk$time
  exact <- -(sum(errors * solve(covariance, errors)) + log(det(2 * pi * covariance))) / 2
  expect_equal(c(logLik(fit)), exact, tolerance = 1e-4)
  expect_equal(fit$process_noise, c(x = 0.3))
})
