test_that("integer64 columns are read by value", {
  counts <- transform(decay, x = round(2e9 * x))
  table <- data.table::data.table(time = bit64::as.integer64(counts$time), x = bit64::as.integer64(counts$x))
  table$x[4] <- counts$x[4] <- NA
  fit <- fit_decay(table)
  expect_equal(fitted(fit), fitted(fit_decay(counts)))
  expect_equal(predict(fit, table$time[2])$x, fitted(fit)[2])
  expect_equal(coef(fit_decay(table, initial = list(x = table$x[1]))), coef(fit_decay(counts, initial = c(x = counts$x[1]))))
  profiled <- function(data) coef(profile_ode(x ~ -k * x, data, "time", 0.2, 10, knots = 9))
  expect_equal(profiled(table), profiled(counts))
  extremes <- c("-9007199254740993", "-1", "0", "4294967296", "9223372036854775807", NA)
  expect_equal(plain_numbers(bit64::as.integer64(extremes)), as.double(extremes))
  expect_identical(plain_labels(bit64::as.integer64(extremes)), extremes)
})

test_that("a time given as text is in the data's zone", {
  # The clocks go forward within these twelve hours.
  times <- as.POSIXct("2024-03-09 22:00", "America/New_York") + 3600 * decay$time
  fit <- fit_decay(decay["x"], times, time_unit = "hour")
  expected <- data.frame(time = times[8], x = fitted(fit)[8])
  text <- format(times[8])
  for (one in list(fit, load_fit(save_fit(fit, tempfile())))) expect_equal(predict(one, text), expected)
  expect_equal(predict(fit, newdata = data.frame(time = text)), expected)
  expect_equal(solve_ode(fit, text), expected, tolerance = 1e-5)
  expect_equal(predict(fit, as.POSIXct("2024-03-10 10:00", "UTC")), expected)
  early <- fit_decay(decay["x"], times, time_unit = "hour", domain = list("2024-03-09 21:00", NA))
  expect_close(early$initial, fit$initial * exp(coef(fit)), 1e-4)
})

test_that("a group is found by its label, in any type", {
  trees <- qlpspline(circumference ~ r * circumference * (1 - circumference / K), Orange, "age", group = "Tree")
  # The first level of Tree is "3", so a label must not be taken for a position.
  expected <- predict(trees, 500, group = "1")
  for (label in list(1, 1L, Orange$Tree[1])) expect_equal(predict(trees, 500, group = label), expected)
  expect_equal(predict(trees, newdata = data.frame(age = 500, Tree = 1)), expected)
  expect_equal(as_fd(trees, 1), as_fd(trees, "1"))
  expect_error(predict(trees, 500, group = 9), "unknown group 9. Known", fixed = TRUE)
})
