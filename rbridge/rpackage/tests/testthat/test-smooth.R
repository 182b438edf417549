gain <- function(t) 1 + sin(t / 2)
filled <- local({
  set.seed(1)
  path <- solve_ode(x ~ u - 0.5 * x, seq(0, 20, 0.4), c(x = 1), NULL, inputs = list(u = gain))
  transform(path, x = x + rnorm(length(x), 0, 0.05))
})
fit_filled <- function(smooth = Smooth(), data = filled, ...) qlpspline(x ~ u - 0.5 * x, data, inputs = list(u = smooth), ...)

test_that("an unknown function is estimated, shown, saved and solved with", {
  fit <- fit_filled()
  found <- smooth_estimates(fit, at = c(3, 9, 15))
  expect_named(found, c("time", "estimate", "se", "lower", "upper"))
  expect_true(all(abs(found$estimate - gain(found$time)) < 3 * found$se))
  expect_lt(fit$smooths["u", "pvalue"], 1e-6)
  expect_equal(attr(logLik(fit), "df"), fit$smooths["u", "edf"] + 2, tolerance = 1e-3)
  expect_output(print(summary(fit)), "Unknown functions")
  expect_equal(smooth_estimates(load_fit(save_fit(fit, tempfile())), "u", c(3, 9, 15)), found)
  expect_equal(solve_ode(fit, c(0, 7, 18))$x, predict(fit, c(0, 7, 18))$x, tolerance = 1e-3)
  drawn <- smooth_estimates(sample_posterior(fit_filled(Smooth(period = 4 * pi, size = 10)), 1600, seed = 1), at = 3)
  expect_lt(abs(drawn$estimate - gain(3)), 4 * drawn$se)
  pdf(NULL)
  on.exit(dev.off())
  expect_equal(plot(fit, "smooths")[[1]]$edf, fit$smooths$edf)
})

test_that("known values, dates, states and groups arrive", {
  dated <- transform(filled, time = as.POSIXct("2020-01-01", tz = "UTC") + time * 86400)
  first <- dated$time[1]
  fit <- fit_filled(Smooth(through = data.frame(first, 1)), dated, time_unit = "day")
  expect_equal(smooth_estimates(fit, at = first)[1:2], data.frame(time = first, estimate = 1))
  trees <- subset(Loblolly, Seed %in% c(301, 303, 305))
  fit <- qlpspline(height ~ growth(height), trees, time = "age", group = "Seed", varying = "growth",
                   inputs = list(growth = Smooth(through = c("70" = 0))))
  expect_named(smooth_estimates(fit, at = 70), c("Seed", "height", "estimate", "se", "lower", "upper"))
  expect_equal(smooth_estimates(fit, at = 70)$estimate, c(0, 0, 0))
  pdf(NULL)
  on.exit(dev.off())
  expect_equal(plot(fit, "smooths")[[1]]$argument, "height")
})

test_that("a slip with an unknown function is named", {
  expect_error(fit_filled(Smooth(period = 100)), "longer than the record")
  expect_error(Smooth(through = 0), "name each value")
  expect_error(solve_ode(x ~ u - x, 0:3, c(x = 1), NULL, inputs = list(u = Smooth())), "only a fit can estimate")
  expect_error(smooth_estimates(fit_decay()), "no unknown function")
})
