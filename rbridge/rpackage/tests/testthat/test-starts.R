test_that("every start is listed, the best first", {
  fit <- fit_decay(n_starts = 4)
  expect_named(fit$starts, c("start", "llf", "converged", "k"))
  expect_setequal(fit$starts$start, 0:3)
  expect_equal(fit$starts$llf[1], as.numeric(logLik(decay_nls)), tolerance = 1e-4)
  expect_equal(fit$starts$k[1], coef(fit)[["k"]])
  expect_equal(load_fit(save_fit(fit, tempfile()))$starts, fit$starts)
  expect_equal(nrow(update(fit, n_starts = 2)$starts), 2)
})

test_that("a bad number of starts or processes is refused", {
  expect_error(fit_decay(n_starts = 0), "n_starts")
  expect_error(qlpspline(x ~ u - k * x, decay, inputs = list(u = function(t) sin(t)), n_jobs = 2), "n_jobs = 1")
})
