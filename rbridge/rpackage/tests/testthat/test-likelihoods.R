counts <- data.frame(time = 0:14, x = c(52, 41, 25, 24, 13, 14, 6, 5, 6, 2, 1, 2, 0, 1, 0))

test_that("Poisson counts agree with glm", {
  reference <- glm(x ~ time, poisson, counts)
  fit <- qlpspline(x ~ k * x, counts, family = poisson)
  expect_equal(unname(c(coef(fit), fit$se)), unname(coef(summary(reference))["time", 1:2]), tolerance = 1e-3)
  expect_equal(c(AIC(fit), loglike(fit, coef(fit))), c(AIC(reference), logLik(reference)), tolerance = 1e-4)
  expect_equal(coef(update(fit, family = list(x = "poisson"))), coef(fit))
  expect_output(print(summary(fit)), "x is poisson")
  expect_true(all(simulate(fit, seed = 1)$sim_1 %% 1 == 0))
  expect_error(update(fit, family = binomial), "has the link")
  expect_gt(coef(update(fit, priors = k ~ normal(-0.2, 0.01)))[["k"]], -0.25)
})

test_that("limits and modelled noise", {
  fit <- qlpspline(x ~ k * x, counts, censored = list(x = c(1, NA)), noise = x ~ a * sqrt(x))
  marked <- transform(counts, x = ifelse(x <= 1, "<1", x))
  expect_equal(coef(update(fit, data = marked, censored = "marked")), coef(fit), tolerance = 1e-4)
  expect_named(coef(fit), c("k", "a"))
  pdf(NULL)
  on.exit(dev.off())
  expect_silent(plot(fit))
})

test_that("a sigma with a name leaves the AIC and the intervals as those of lm", {
  reference <- lm(dist ~ speed, cars)
  named <- qlpspline(dist ~ slope, cars, time = "speed", noise = list(dist = "s"))
  expect_equal(AIC(named), AIC(reference), tolerance = 1e-5)
  expect_equal(unname(confint(named)["slope", ]), unname(confint(reference)["speed", ]), tolerance = 1e-3)
})
