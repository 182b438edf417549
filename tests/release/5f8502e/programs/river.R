# A hydrologist's script: a flood that recedes, and drifts as it does.
library(qlpspline)

set.seed(3)
level <- 20 + c(stats::filter(c(60, rnorm(49, sd = 2)), exp(-0.25), method = "recursive"))
gauge <- data.frame(day = 0:49, flow = level + rnorm(50, sd = 1.5))

imposed <- qlpspline(flow ~ k * (base - flow), gauge, time = "day", start = c(k = 0.2, base = 25))
fit <- load_fit(save_fit(update(imposed, compliance = "ml"), tempfile()))
ahead <- predict(fit, c(50, 60), forecast = TRUE, interval = "prediction")
stopifnot(fit$converged, imposed$drift_p < fit$drift_p)

list(
  params = c(coef(fit), fit$se),
  noises = c(fit$process_noise, sigma(fit)),
  wald = c(confint(fit, level = 0.9)),
  time_constant = unlist(derive(fit, tau ~ 1 / k)),
  band = predict(fit, c(5, 20.5), interval = "confidence")$lwr,
  forecast = c(ahead$fit, ahead$upr),
  errors_of_prediction = sd(residuals(fit, type = "pearson"), na.rm = TRUE),
  test = anova(imposed, fit, test = "Chisq")$Chisq[2],
  llf = c(logLik(imposed), logLik(fit))
)
