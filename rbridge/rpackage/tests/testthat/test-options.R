fit <- fit_decay()
profiled <- profile_ode(x ~ -k * x, decay, "time", 0.3, 10, knots = 9)

test_that("cov_type gives what a fit with it would", {
  robust <- fit_decay(cov_type = "sandwich")
  expect_gt(abs(robust$se / fit$se - 1), 0.05)
  methods <- list(
    vcov, confint, generics::tidy, function(...) coef(summary(...)), function(...) predict(..., interval = "confidence"),
    function(...) generics::augment(..., se_fit = TRUE)
  )
  for (method in methods) expect_equal(method(fit, cov_type = "sandwich"), method(robust))
  expect_error(vcov(fit, cov_type = "sandwhich"), "Did you mean 'sandwich'")
  expect_error(confint(fit, method = "profile", cov_type = "sandwich"), "uses no covariance")
})

test_that("broom's arguments have their effects", {
  limits <- predict(fit, interval = "prediction", level = 0.8)
  added <- generics::augment(fit, interval = "prediction", conf.level = 0.8, se_fit = TRUE)
  expect_equal(added[c(".lower", ".upper", ".se.fit")], limits[c("lwr", "upr", "se")], ignore_attr = TRUE)
  ahead <- generics::augment(fit, newdata = decay[3:2, ], interval = "prediction", conf.level = 0.8)
  expect_equal(ahead$.upper, limits$upr[3:2])
  for (one in list(fit, profiled)) {
    tidied <- generics::tidy(one, conf.int = TRUE, exponentiate = TRUE)
    expect_equal(unname(unlist(tidied[c("estimate", "conf.low", "conf.high")])), exp(unname(c(coef(one), confint(one)))))
    expect_equal(tidied$std.error, one$se[["k"]])
  }
})

test_that("Pearson residuals and correlations are those of nls", {
  expect_equal(c(residuals(fit, "pearson")), c(residuals(decay_nls, "pearson")), tolerance = 1e-3)
  two <- qlpspline(x ~ u - k * x, decay)
  expect_equal(summary(two, correlation = TRUE)$correlation, cov2cor(vcov(two)))
})

test_that("every plot takes a colour", {
  is_red <- function(code) {
    path <- tempfile()
    grDevices::pdf(path, compress = FALSE)
    tryCatch(force(code), finally = grDevices::dev.off())
    any(readLines(path, warn = FALSE) == "1.000 0.000 0.000 SCN")
  }
  for (one in list(fit, profiled, profile(fit), compare_profiling(fit, 10, knots = 9, factors = 10))) {
    expect_false(is_red(plot(one)))
    expect_true(is_red(plot(one, col = "red")))
  }
  expect_warning(drawn_text(plot(fit, seed = 1)), "seed has no effect")
})

test_that("no method swallows an argument", {
  registered <- getNamespaceInfo("qlpspline", "S3methods")
  # The others serve only while a function is read.
  # The dots of derive() are what to derive, and those of pairs() go to the graphics.
  public <- which(!registered[, 2] %in% c("qlpspline_traced", "qlpspline_borrowed") & !registered[, 1] %in% c("derive", "pairs"))
  objects <- list(
    qlpspline = fit, summary.qlpspline = summary(fit), ode_profile = profiled, summary.ode_profile = summary(profiled),
    qlpspline_profile = profile(fit), qlpspline_bootstrap = bootstrap_fit(fit, 2, seed = 1),
    qlpspline_comparison = compare_profiling(fit, 10, knots = 9, factors = 10)
  )
  expect_gt(length(public), 40)
  for (i in public) {
    name <- paste(registered[i, 1:2], collapse = ".")
    expect_error(get(name)(objects[[registered[[i, 2]]]], nonsense = 1), "nonsense", info = name)
  }
})

test_that("messages speak R", {
  said <- function(code) conditionMessage(expect_error(code, class = "qlpspline_error"))
  expect_match(said(fit_decay(fixed = "a")), "such as c(name = value), not a string", fixed = TRUE)
  expect_match(said(fit_decay(bounds = list(k = 1))), "c(low, high), with NA for no limit", fixed = TRUE)
  expect_match(said(fit_decay(method = 1)), "unknown option 1. Known", fixed = TRUE)
  expect_match(said(fit_decay(conditions = data.frame(state = "x", time = 99, value = 1))), "^conditions\\[1, \\]")
  expect_match(said(predict(fit, 13)), "forecast = TRUE")
  expect_match(said(load_fit("absent.json")), "there is no file 'absent.json'")
  expect_match(said(fit_decay(fixed = c(None = 1))), "unknown parameter 'None'")
  bounded <- suppressWarnings(fit_decay(bounds = list(k = c(0.31, NA))))
  expect_match(bounded$notes, 'confint(fit, method = "profile")', fixed = TRUE, all = FALSE)
})
