library(qlpspline)
fit <- qlpspline(list(hare ~ hare * (beta - zeta * lynx), lynx ~ -lynx * (delta - eta * hare)),
                 data = lynx_hare, time = "year")
summary(fit); coef(fit); confint(fit); plot(fit)

writeLines(sprintf("%.17g", c(coef(fit), vcov(fit), confint(fit), sigma(fit), logLik(fit), fitted(fit))), "numbers.txt")
saveRDS(fit, "fit.rds")
