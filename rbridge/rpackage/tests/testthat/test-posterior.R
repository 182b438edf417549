line <- qlpspline(dist ~ slope, cars, time = "speed")
drawn <- sample_posterior(line, seed = 1)

test_that("a straight line has the posterior of lm", {
  reference <- lm(dist ~ speed, cars)
  expect_true(drawn$converged)
  expect_equal(unlist(summary(drawn)["slope", c("2.5%", "97.5%")]), confint(reference)["speed", ], tolerance = 0.02, ignore_attr = TRUE)
  expect_equal(derive(drawn, twice ~ 2 * slope)$estimate, 2 * coef(reference)[["speed"]], tolerance = 0.01)
  bands <- predict(drawn, 30, "prediction")[c("fit", "lwr", "upr")]
  expect_equal(unlist(bands), c(predict(reference, list(speed = 30), interval = "prediction")), tolerance = 0.04, ignore_attr = TRUE)
  first <- as.list(as.data.frame(drawn)[1, ])
  expect_equal(sum(pointwise_loglike(drawn)[1, ]), sum(dnorm(cars$dist, first$`initial[dist]` + first$slope * (cars$speed - 4), first$sigma, log = TRUE)))
  expect_output(print(drawn), "The prior is flat")
  expect_equal(load_fit(save_fit(drawn, tempfile()))[c("draws", "notes")], drawn[c("draws", "notes")])
  pdf(NULL)
  on.exit(dev.off())
  expect_silent({
    plot(drawn)
    pairs(drawn)
  })
})

test_that("posterior and coda read the draws", {
  skip_if_not_installed("posterior")
  skip_if_not_installed("coda")
  theirs <- posterior::summarise_draws(posterior::as_draws_df(drawn))
  expect_equal(as.double(theirs$rhat), summary(drawn)$r_hat, tolerance = 1e-4)
  expect_equal(as.double(theirs$ess_bulk), summary(drawn)$ess_bulk, tolerance = 0.02)
  expect_equal(as.matrix(coda::as.mcmc.list(drawn)), as.matrix(drawn), ignore_attr = TRUE)
})
