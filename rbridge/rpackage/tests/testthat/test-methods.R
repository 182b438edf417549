fit <- fit_decay()

test_that("the methods agree with nls", {
  expect_equal(coef(fit), coef(decay_nls)["k"], tolerance = 1e-4)
  expect_equal(vcov(fit), vcov(decay_nls)["k", "k", drop = FALSE], tolerance = 1e-3)
  expect_close(coef(summary(fit))[, 1:3], coef(summary(decay_nls))["k", 1:3], 1e-3)
  expect_equal(dimnames(coef(summary(fit))), list("k", colnames(coef(summary(decay_nls)))))
  expect_equal(fit$initial, c(x = coef(decay_nls)[["x0"]]), tolerance = 1e-4)
  expect_equal(fitted(fit), cbind(x = c(fitted(decay_nls))), tolerance = 1e-4)
  expect_equal(residuals(fit), cbind(x = decay$x) - fitted(fit))
  for (method in c(sigma, deviance, nobs, df.residual, AIC, BIC)) {
    expect_equal(method(fit), method(decay_nls), tolerance = 1e-3)
  }
  half <- qt(0.95, 10) * sqrt(vcov(decay_nls)[1, 1])
  expected <- rbind(k = coef(decay_nls)[["k"]] + c(`5 %` = -half, `95 %` = half))
  expect_equal(confint(fit, 1, level = 0.9), expected, tolerance = 1e-4)
  expect_output(print(fit), "x' = -k \\* x.*on 10 degrees of freedom")
  expect_output(print(summary(fit)), "Std. Error.*Initial values.*the ODE is imposed")
})

test_that("a profile interval ends where F reaches its quantile", {
  limits <- confint(fit, method = "profile")
  f <- vapply(limits, function(k) deviance(lm(x ~ 0 + exp(-k * time), decay)) / sigma(decay_nls)^2 - 10, 0)
  expect_close(f, qf(0.95, 1, 10), 0.01)
  expect_equal(profile(fit)$k$interval, c(limits), tolerance = 1e-3)
  expect_output(print(profile(fit, level = 0.9)), "95 %")
  expect_error(confint(fit, "K"), "Did you mean 'k'")
  expect_error(confint(fit, level = 95), "between 0 and 1")
})

test_that("predict gives curves, derivatives, intervals and forecasts", {
  k <- coef(fit)[["k"]]
  curve <- function(t) fit$initial[["x"]] * exp(-k * t)
  expect_equal(predict(fit, 2.5), data.frame(time = 2.5, x = curve(2.5)), tolerance = 1e-4)
  expect_equal(predict(fit, data.frame(time = c(3, 1)), deriv = 1)$x, -k * curve(c(3, 1)), tolerance = 1e-3)
  expect_equal(predict(fit, c(13, 2), forecast = TRUE)$x, curve(c(13, 2)), tolerance = 1e-4)
  slope <- curve(2) * c(-2, 1 / fit$initial[["x"]])
  se <- sqrt(c(slope %*% vcov(decay_nls) %*% slope))
  expect_close(with(predict(fit, 2, interval = "confidence"), upr - fit), qt(0.975, 10) * se, 1e-3)
  new <- predict(fit, 2, interval = "prediction", level = 0.8)
  expect_close(new$fit - new$lwr, qt(0.9, 10) * sqrt(se^2 + sigma(fit)^2), 1e-3)
  expect_error(predict(fit, 13), "outside the domain", class = "InputError")
  expect_error(predict(fit, 13, forecast = TRUE, deriv = 1), "no derivatives")
  expect_error(predict(fit, NA), "missing")
  expect_error(predict(fit, newdata = data.frame(day = 1)), "no column 'time'")
})

test_that("simulations follow set.seed", {
  set.seed(1)
  run <- bootstrap_fit(fit, 40, "residual")
  expect_close(run$se, fit$se, 0.3)
  expect_equal(c(confint(run, level = 0.5)), quantile(run$params[, "k"], c(0.25, 0.75), names = FALSE))
  expect_output(print(run), "40 refits, of which 0 failed")
  set.seed(1)
  expect_equal(bootstrap_fit(fit, 2, "residual")$params, run$params[1:2, , drop = FALSE])
  expect_gt(lack_of_fit(fit, 199, seed = 1)$p.value, 0.05)
  wrong <- lack_of_fit(fit_decay(transform(decay, x = x + sin(time / 2))), 199, seed = 1)
  expect_lt(wrong$p.value, 0.05)
  expect_named(wrong$departure, c("time", "x"))
})

test_that("tidy, glance and augment give the fit's numbers", {
  tidied <- generics::tidy(fit, conf.int = TRUE)
  expect_named(tidied, c("term", "estimate", "std.error", "statistic", "p.value", "conf.low", "conf.high"))
  expect_equal(unname(unlist(tidied[-1])), c(coef(summary(fit)), confint(fit)))
  expect_equal(unlist(generics::glance(fit)[c("sigma", "AIC")]), c(sigma = sigma(fit), AIC = AIC(fit)))
  expect_equal(generics::augment(fit), cbind(decay, .fitted = c(fitted(fit)), .resid = c(residuals(fit))))
  expect_equal(generics::augment(fit, newdata = decay[3:2, ])$.fitted, fitted(fit)[3:2])
})

test_that("the plots have their panels, and leave the layout as it was", {
  both <- qlpspline(lotka_volterra, lynx_hare, "year", lynx_start)
  expect_drawn(numbers <- plot(both), c("hare", "lynx", "year", "1910"))
  expect_setequal(numbers$data$value, c(lynx_hare$hare, lynx_hare$lynx))
  expect_drawn(plot(both, "phase", xlab = "Pelts"), c("lynx", "Pelts"))
  expect_drawn(plot(both, "diagnostics"), c("Residuals of lynx", "Departure from the equation of hare", "zeta"))
  expect_drawn(plot(profile(fit)), c("k", "root of F"))
  expect_named(generics::augment(both)[-(1:3)], c(".fitted_hare", ".fitted_lynx", ".resid_hare", ".resid_lynx"))
  expect_error(plot(fit, "phase"), "two different states")
})

test_that("the comparison holds the profiling fit at the same compliance", {
  comparison <- compare_profiling(fit, 10, knots = 9, factors = 10)
  expect_equal(comparison$params[, "profiling"], coef(profile_ode(x ~ -k * x, decay, "time", 0.3, 10, knots = 9))[[1]],
               tolerance = 1e-5)
  expect_equal(comparison$params[, "qlpspline"], coef(fit_decay(noise = 1, compliance = 10, knots = 9))[[1]],
               tolerance = 1e-4)
  expect_equal(comparison$lambda, c(10, 100))
  expect_output(print(comparison), "Profiling engine: qlpspline")
  expect_drawn(plot(comparison), c("x", "k", "qlpspline"))
  expect_error(compare_lynx_hare(knot = 3), "Did you mean 'knots'")
})

test_that("a fit of format version 1 still prints, predicts and plots", {
  old <- readRDS(test_path("fit-version-1.rds"))
  expect_identical(old$format_version, 1L)
  expect_output(print(summary(old)), "Std. Error")
  expect_equal(predict(old, interval = "confidence")$fit, c(fitted(decay_nls)), tolerance = 1e-4)
  expect_drawn(plot(old), c("x", "time"))
  old$format_version <- 2L
  expect_error(print(old), "format version 2.*Upgrade")
})

test_that("a fit goes through Python's file", {
  path <- save_fit(fit, tempfile())
  loaded <- load_fit(path)
  expect_equal(summary(loaded)[c("coefficients", "vcov", "fitted")], summary(fit)[c("coefficients", "vcov", "fitted")])
  expect_equal(generics::augment(loaded), generics::augment(fit))
  writeLines("{", path)
  expect_error(load_fit(path), "damaged", class = "InputError")
})

test_that("the summary says which Wald intervals cross a bound", {
  flat <- data.frame(time = 0:7, x = c(8.4, 7.5, 8.3, 7.6, 8.2, 7.5, 8.1, 7.7))
  expect_output(print(summary(qlpspline(x ~ -k * x, flat, bounds = list(k = c(0, Inf))))), "crosses a bound for k")
  expect_false(any(grepl("crosses", capture.output(summary(qlpspline(x ~ -k * x, flat))))))
})
