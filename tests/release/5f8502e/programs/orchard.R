# A grower's script: random parameters, without and with a correlation.
library(qlpspline)

set.seed(2)
size <- rnorm(8)
own <- data.frame(tree = letters[1:8], first = 40 * exp(0.2 * size), rate = 0.1 * exp(0.15 * size + 0.2 * rnorm(8)))
trees <- merge(own, data.frame(age = c(0, 2, 4, 7, 10)))
trees <- with(trees, data.frame(tree, age, girth = first * exp(rate * age) + rnorm(40)))

diagonal <- qlpspline(girth ~ r * girth, trees, time = "age", group = "tree", initial = girth ~ g0,
                      random = r + g0 ~ 1, start = c(r = 0.1, g0 = 40))
full <- update(diagonal, random_cov = "full")
normal <- update(diagonal, random = c(r = "lognormal", g0 = "normal"))
diagonal <- load_fit(save_fit(diagonal, tempfile()))

band <- function(subject) predict(diagonal, 5, group = "a", interval = "confidence", subject = subject)
stopifnot(band("new")$upr > band("typical")$upr, identical(rownames(ranef(diagonal)), letters[1:8]))

list(
  typical = c(fixef(diagonal), diagonal$se),
  wald = c(confint(diagonal)),
  spreads = VarCorr(diagonal)[, "StdDev"],
  own_factors = exp(unlist(ranef(diagonal))),
  own_values = unlist(coef(diagonal)),
  bands = c(band("own")$upr, band("typical")$upr),
  forecast = predict(diagonal, 12, group = "b", forecast = TRUE)$girth,
  solved = solve_ode(diagonal, c(0, 5), params = fixef(diagonal), group = "a")$girth,
  full = c(fixef(full), VarCorr(full)[, "StdDev"], VarCorr(full)[2, 3]),
  test = anova(diagonal, full)$Chisq[2],
  normal = c(fixef(normal), VarCorr(normal)[, "StdDev"]),
  llf = c(logLik(diagonal), logLik(full), logLik(normal))
)
