skip_if(is.null(bridge$send) && is.null(chosen_python()), "no Python is set up")

echo <- function(x) py_call("copy.copy", x)
python <- function(code, ...) py_call("builtins.eval", code, list(..., `__name__` = "test"))

test_that("doubles cross to the bit", {
  for (x in list(c(pi, 0.1 + 0.2, 5e-324, .Machine$double.xmax, -0, Inf, NaN), 1 / 3, NaN)) {
    expect_identical(writeBin(echo(x), raw()), writeBin(x, raw()))
  }
})

test_that("NA stays apart from NaN, and arithmetic on it is silent", {
  for (x in list(c(1, NA, NaN), NA_real_)) expect_true(identical(echo(x), x))
  expect_silent(python("x * 2", x = c(1, NA)))
})

test_that("plain data come back as they went", {
  values <- list(
    NULL, 1L, TRUE, "\u03b2 'x'\n", 1:3, c(TRUE, NA), c("a", NA, "NA", ""), numeric(), list(),
    matrix(1:6 / 7, 2), matrix(2), array(1:24, 2:4), matrix(c("a", NA), 1), list(a = NULL, b = list(1, "x")),
    factor(c("b", NA, "a")), as.POSIXct("2020-02-03 04:05:06", tz = "UTC"), as.difftime(c(1.5, NA), units = "secs"),
    data.frame(x = 1.5, n = 2L, s = "a", f = factor("u"), l = NA), data.frame(x = c(1, NA), s = c(NA, "a"))
  )
  for (value in values) expect_identical(echo(value), value)
})

test_that("Python sees its own types", {
  seen <- function(x) py_call("builtins.repr", x)
  expect_identical(seen(list(1, I(1), c(k = 2), NA, NA_integer_, I("a"))), "[1.0, array([1.]), {'k': 2.0}, None, None, ['a']]")
  expect_identical(seen(c(1L, NA)), "array([ 1., nan])")
  expect_identical(python("m[0, 1]", m = matrix(1:4, 2)), 3L)
  expect_identical(python("str(d['day'][0].date())", d = data.frame(day = as.Date("1900-03-01"))), "1900-03-01")
  expect_identical(python("[2**40, 1]"), c(2^40, 1))
  expect_identical(py_call("builtins.dict", a = 1, b = NULL), list(a = 1, b = NULL))
  expect_error(echo(globalenv()), "cannot be passed to Python")
  expect_error(echo(c(a = 1, a = 2)), "'a' is used twice")
  expect_error(python("object()"), "cannot be passed to R")
})

test_that("errors and warnings become conditions with the same text", {
  problem <- expect_error(python("{}.get()"), class = "TypeError")
  expect_s3_class(problem, "qlpspline_error")
  expect_identical(conditionMessage(problem), "get expected at least 1 argument, got 0")
  for (repeated in 1:2) {
    expect_warning(py_call("warnings.warn", "100% \u03b3"), "^100% \u03b3$", class = "qlpspline_warning")
  }
})

test_that("functions are called back, in both directions", {
  expect_identical(python("f(x, by=2.0)", f = function(x, by) x * by, x = c(1, 2)), c(2, 4))
  expect_identical(python("f(lambda x: x + 1)", f = function(g) g(1) + echo(1)), 3)
  expect_warning(python("f()", f = function() warning("careful")), "careful")
  mine <- errorCondition("broken", class = "my_error")
  expect_error(python("f()", f = function() stop(mine)), "broken", class = "my_error")
  expect_error(python("f(lambda: 1 / 0)", f = function(g) g()), class = "ZeroDivisionError")
  expect_length(bridge$kept, 0)
})
