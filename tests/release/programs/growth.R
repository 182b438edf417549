# A statistician's script: formulas, a deSolve function, groups and the usual methods.
library(qlpspline)

fit <- qlpspline(demand ~ k * (top - demand), BOD, time = "Time", domain = c(0, NA), initial = c(demand = 0))
logistic <- function(t, y, p) with(as.list(c(y, p)), list(r * circumference * (1 - circumference / K)))
trees <- qlpspline(logistic, Orange, time = "age", group = "Tree", varying = "K", start = c(r = 0.003, K = 200))
path <- save_fit(fit, tempfile())
stopifnot(inherits(summary(fit), "summary.qlpspline"), identical(coef(load_fit(path)), coef(fit)))

unname(c(
  coef(fit), sqrt(diag(vcov(fit))), sigma(fit), logLik(fit), AIC(fit), confint(fit), fitted(fit),
  predict(fit, c(2.5, 6), interval = "confidence")$lwr, coef(trees), predict(trees, 500, group = "3")$circumference
))
