# A demographer's script: Poisson and negative binomial counts, and totals.
library(qlpspline)

deaths <- data.frame(time = 1:14, dead = c(52, 41, 25, 24, 13, 14, 6, 5, 6, 2, 1, 2, 0, 1))
cohort <- qlpspline(alive ~ -k * alive, deaths, domain = c(0, NA), initial = alive ~ n0,
                    observe = dead ~ total(k * alive), family = poisson, start = c(k = 0.2, n0 = 150))
cohort <- load_fit(save_fit(cohort, tempfile()))
assumed <- qlpspline(alive ~ -k * alive, deaths, domain = c(0, NA), initial = alive ~ n0,
                     observe = dead ~ total(k * alive), family = "poisson", fixed = c(k = 0.25))

nests <- data.frame(time = 0:15, n = c(12, 6, 19, 11, 30, 17, 22, 48, 25, 61, 38, 90, 52, 71, 150, 96))
colony <- qlpspline(n ~ r * n, nests, family = "negbinomial")
stopifnot(identical(names(coef(colony)), c("r", "n.size")), unlist(simulate(colony, 2, seed = 1)) %% 1 == 0)

list(
  cohort = c(coef(cohort), cohort$se),
  criteria = c(AIC(cohort), BIC(cohort), AIC(colony)),
  fitted = c(fitted(cohort)),
  profile = c(confint(cohort, "k", method = "profile")),
  life = unlist(derive(cohort, life ~ 1 / k)),
  test = anova(assumed, cohort, test = "Chisq")$Chisq[2],
  colony = c(coef(colony), colony$se),
  wald = c(confint(colony, "r")),
  forecast = predict(colony, 17, forecast = TRUE, interval = "confidence")$upr,
  llf = c(logLik(cohort), loglike(cohort, c(k = 0.3, n0 = 200)), logLik(colony))
)
