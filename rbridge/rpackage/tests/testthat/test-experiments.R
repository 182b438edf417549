times <- seq(0, 24, by = 1)
noise <- 0.2 * sin(7 * seq_along(times)^2)
boluses <- function(t, amount, k) rowSums(outer(t, c(0, 12.5), function(t, at) amount * exp(-k * (t - at)) * (t > at)))
dosed <- data.frame(time = times, x = boluses(times, 10, 0.2) + noise)

test_that("events, definitions and derive agree with nls", {
  reference <- nls(x ~ boluses(time, D, k), dosed, c(k = 0.2, D = 10))
  fit <- qlpspline(x ~ -loss, dosed, define = loss ~ k * x, initial = c(x = 0), events = event(c(0, 12.5), add = x ~ D))
  expect_equal(coef(fit), coef(reference), tolerance = 1e-4)
  half <- derive(fit, half ~ log(2) / k)
  expect_equal(half["half", "se"], log(2) * sqrt(vcov(reference)[1, 1]) / coef(fit)[["k"]]^2, tolerance = 1e-3)
  expect_equal(predict(fit, 3)$loss, coef(fit)[["k"]] * predict(fit, 3)$x)
  expect_equal(solve_ode(fit, c(5, 20))$x, boluses(c(5, 20), coef(fit)[["D"]], coef(fit)[["k"]]), tolerance = 1e-4)
  expect_equal(solve_ode(fit, 0:1, events = event(0, add = c(x = 1)))$x[2], exp(-coef(fit)[["k"]]), tolerance = 1e-6)
  expect_output(print(fit), "where loss = k \\* x")
  expect_error(compare_profiling(fit), "cannot be combined with events")
  expect_error(as_fd(fit), "jump at events")
  expect_error(update(fit, events = event(-1, add = c(x = 1))), "events[[1]] is at -1", fixed = TRUE)
})

test_that("a table of doses on dates, and a long table", {
  day <- as.Date("2024-03-01")
  long <- data.frame(time = day + times, what = "x", value = boluses(times, 10, 0.2) * (times <= 12) + noise)[1:13, ]
  fit <- qlpspline(x ~ -k * x, long, long = c("what", "value"), time_unit = "day", initial = c(x = 0),
                   events = data.frame(time = day, x = 10))
  expect_equal(coef(fit), coef(nls(x ~ boluses(time, 10, k), dosed[1:13, ], c(k = 0.2))), tolerance = 1e-4)
  expect_equal(coef(update(fit, events = event(day, add = c(x = 10)))), coef(fit))
})

test_that("a steady state, a schedule and a total", {
  path <- solve_ode(x ~ made - k * x, 0:3, steady_state(under = c(made = 1)), c(made = 2, k = 0.5))
  expect_equal(path$x, 4 - 2 * exp(-0.5 * 0:3), tolerance = 1e-7)
  pump <- function(t, y, p) list(ifelse(t %% 10 < 1, p[["q"]], 0))
  expect_equal(solve_ode(pump, c(0, 25), c(x = 0), c(q = 2))$x[2], 6, tolerance = 1e-7)
  lost <- data.frame(time = times[-1], out = -diff(50 * exp(-0.1 * times)) + noise[-1])
  fit <- qlpspline(x ~ made - k * x, lost, domain = c(0, NA), observe = out ~ total(k * x), fixed = c(made = 0),
                   initial = steady_state(under = made ~ before))
  reference <- nls(out ~ before / k * exp(-k * time) * expm1(k), lost, c(k = 0.1, before = 5))
  expect_equal(coef(fit), coef(reference), tolerance = 1e-4)
})
