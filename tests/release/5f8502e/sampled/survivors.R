# A Bayesian's script: the posterior of a rate of decay, from counts.
library(qlpspline)

counts <- data.frame(time = 0:11, x = c(52, 41, 25, 24, 13, 14, 6, 5, 6, 2, 1, 2))
fit <- qlpspline(x ~ -k * x, counts, initial = x ~ x0, family = poisson,
                 priors = list(k ~ lognormal(-1, 1), x0 ~ lognormal(4, 1)))
drawn <- load_fit(save_fit(sample_posterior(fit, draws = 4000, seed = 1, progress = FALSE), tempfile()))
stopifnot(drawn$converged, identical(names(as.data.frame(drawn)), c("k", "x0")), length(as.array(drawn)) == 8000)

list(
  means_and_deviations = unlist(summary(drawn)[1:2]),
  quantiles = c(apply(as.matrix(drawn), 2, quantile, c(0.1, 0.5, 0.9))),
  half_life = unlist(derive(drawn, half ~ log(2) / k, level = 0.8)),
  bands = unlist(predict(drawn, c(2.5, 13), level = 0.8)[c("fit", "lwr", "upr")]),
  pointwise = colMeans(pointwise_loglike(drawn))
)
