test_that("data and doses may be files, however they were saved", {
  data <- data.frame(id = rep(c("a", "b"), each = 4), time = 1:4, x = c(3.7, 2.8, 2, 1.5, 7.4, 5.5, 4.1, 3))
  doses <- data.frame(id = c("a", "b"), time = 0, x = c(5, 10))
  paths <- c(tempfile(), tempfile())
  write.csv2(data, paths[1], row.names = FALSE, fileEncoding = "UTF-16LE")
  write.table(doses, paths[2], row.names = FALSE, sep = "\t")
  fit <- function(data, doses) {
    qlpspline(x ~ -k * x, data, group = "id", initial = c(x = 0), events = doses, domain = c(0, NA))
  }
  from_files <- fit(paths[1], paths[2])
  unlink(paths)
  expect_equal(coef(from_files), coef(fit(data, doses)))
  expect_equal(predict(from_files, 3.5, group = "a"), predict(fit(data, doses), 3.5, group = "a"))
  expect_error(fit(paths[1], doses), "there is no file")
})

test_that("an ambiguous number is named", {
  writeLines(c("time;x", "0;1.234", "1;2.345"), path <- tempfile())
  expect_error(qlpspline(x ~ -k * x, path), "'1.234' is ambiguous")
})

test_that("a value under a limit gets the error that names censored", {
  writeLines(c("time,x", "0,4", "1,2.1", "2,0.9", "3,<0.5"), path <- tempfile())
  expect_error(qlpspline(x ~ -k * x, path), "censored")
})
