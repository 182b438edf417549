fit <- fit_decay()

test_that("anova agrees with nls", {
  fed <- update(fit, x ~ . + u, data = decay)
  fed_nls <- nls(x ~ u / k + (x0 - u / k) * exp(-k * time), decay, list(k = 0.3, x0 = 5, u = 0.01))
  expect_equal(as.matrix(anova(fit, fed)), as.matrix(anova(decay_nls, fed_nls)), tolerance = 0.01, ignore_attr = TRUE)
  expect_equal(anova(fed, fit)[2, "Pr(>F)"], anova(fit, fed)[2, "Pr(>F)"])
  expect_equal(anova(fit, fed, test = "Chisq")$Chisq[2], 2 * c(logLik(fed_nls) - logLik(decay_nls)), tolerance = 0.01)
  expect_error(anova(fit), "two or more")
  expect_error(anova(fit_decay(decay[-1, ]), fed), "same data")
})

test_that("simulate adds the fit's noise, keeps gaps, and leaves the generator alone", {
  gappy <- fit_decay(transform(decay, x = replace(x, 3, NA)))
  set.seed(1)
  before <- .Random.seed
  drawn <- simulate(gappy, 300, seed = 2)
  expect_identical(.Random.seed, before)
  expect_identical(simulate(gappy, 300, seed = 2), drawn)
  expect_identical(which(is.na(drawn$sim_300)), 3L)
  noise <- (as.matrix(drawn) - c(fitted(gappy)))[-3, ] / sigma(gappy)
  expect_lt(max(abs(c(mean(noise), sd(noise) - 1))), 0.06)
  expect_error(simulate(gappy, 0), "nsim is 0")
})

test_that("formula gives the equations, and update edits them", {
  both <- qlpspline(lotka_volterra, lynx_hare, "year", lynx_start)
  expect_equal(unname(formula(both)), lotka_volterra, ignore_formula_env = TRUE)
  expect_equal(formula(fit), x ~ -k * x, ignore_formula_env = TRUE)
  crowded <- update(both, hare ~ . - crowding * hare^2)
  expect_equal(crowded$equations[["hare"]], "hare * (beta - zeta * lynx) - crowding * hare^2")
  expect_equal(crowded$equations[["lynx"]], both$equations[["lynx"]])
  started <- qlpspline(function(t, y, p) list(-p * y), decay, start = c(k = 0.2))
  expect_close(coef(update(started, x ~ -x / life))[["life"]], 1 / coef(fit), 1e-4)
  expect_error(update(both, . ~ . + a), "Name the state")
})

test_that("solve_ode starts from any state", {
  k <- coef(fit)[["k"]]
  expect_equal(solve_ode(x ~ -k * x, 3:0, c(x = 2), c(k = 1)), data.frame(time = 3:0, x = 2 * exp(0:3)), tolerance = 1e-6)
  expect_equal(solve_ode(fit, c(20, 21), c(x = 7))$x, 7 * exp(-k * 0:1), tolerance = 1e-6)
  expect_equal(solve_ode(fit, 2:3, params = c(k = 1))$x, fitted(fit)[3] * exp(-(0:1)), tolerance = 1e-6)
  expect_equal(solve_ode(x ~ u, 0:2, c(x = 0), inputs = list(u = function(t) 2 * t))$x, c(0, 1, 4), tolerance = 1e-6)
  expect_error(solve_ode(fit, 0:1, c(X = 1)), "Did you mean 'x'")
  expect_error(solve_ode(x ~ -k * x, 0:1, c(x = 1)), "no value for 'k'")
})

test_that("a profiling fit has the usual methods", {
  profiled <- profile_ode(lotka_volterra, lynx_hare, "year", lynx_start, 100, knots = 39)
  expect_equal(deviance(profiled), sum(residuals(profiled)^2))
  expect_equal(predict(profiled, newdata = lynx_hare[3:2, ]), fitted(profiled)[3:2, ])
  expect_equal(generics::tidy(profiled)$estimate, unname(coef(profiled)))
  expect_equal(coef(update(profiled, compliance = 10)), coef(profile_lynx(compliance = 10)))
  expect_named(coef(update(profiled, lynx ~ -lynx * (delta - zeta * hare))), c("beta", "zeta", "delta"))
  expect_equal(unlist(solve_ode(profiled, 1900:1901)[1, -1]), profiled$initial)
  expect_drawn(numbers <- plot(profiled), c("hare", "lynx", "year"))
  expect_setequal(numbers$data$value, c(lynx_hare$hare, lynx_hare$lynx))
  expect_drawn(plot(profiled, "phase"), "a square marks the start")
})
