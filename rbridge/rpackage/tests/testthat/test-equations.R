test_that("R's own names and reserved words are ordinary parameters", {
  model <- new_model(c(I = "gamma*I + beta - lambda*k.on + function*NA - in/TRUE + c + T + x1"))
  expect_equal(model$params, c("gamma", "beta", "lambda", "k.on", "function", "NA", "in", "TRUE", "c", "T", "x1"))
  expect_equal(model$values(0, cbind(2), 1:11), cbind(2 + 2 - 12 + 30 - 7 / 8 + 9 + 10 + 11))
})

test_that("only mathematics is accepted, and nothing else is run", {
  marker <- tempfile()
  code <- sprintf("file.create('%s')", marker)
  expect_error(new_model(c(x = code)), class = "InputError")
  expect_error(new_model(stats::as.formula(paste("x ~", code))), class = "InputError")
  expect_false(file.exists(marker))
  expect_error(new_model(x ~ Sys.time()), "unknown function 'Sys.time'")
  for (text in c("", "2x", "x +", "(x", "x[1]", "x; x", "x$y", "exp(x, x)", "(x, x)", "x = 1", "x\u00b2")) {
    expect_error(new_model(c(x = text)), "The equation for 'x'", class = "InputError")
  }
  expect_error(new_model(c(x = paste0(strrep("(", 200), "x", strrep(")", 200)))), "nested")
  expect_error(new_model(list(x ~ 1, x ~ 2)), "two equations")
})

test_that("symbolic derivatives match differences, through piecewise functions too", {
  model <- new_model(c(
    x = "a*max(x, y, 1)^2 - abs(x - b*y)*erf(y) + log(x, base = b)",
    y = "ifelse(a > 1 & t < 2, exp(-a*x*y), y^b) + step(t - 1.5)*sin(min(x, b))"
  ))
  x <- cbind(c(0.5, 2, 3.1), c(1.7, 0.4, 2.2))
  p <- c(1.3, 2.5)
  expect_equal(model$jet(1:3, x, p), difference_jet(model$values)(1:3, x, p), tolerance = 1e-6)
})
