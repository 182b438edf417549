test_that("a Python that will not do gets the remedy for its fault", {
  remedy <- function(python, reticulate) mismatch(numeric_version(python), numeric_version(reticulate))
  expect_match(remedy("3.12", "1.28"), 'reticulate 1.33 or later.*install.packages\\("reticulate"\\)')
  expect_match(remedy("3.14", "1.39"), "reticulate 1.40 or later")
  expect_match(remedy("3.9", "1.40"), "needs 3.11 or later")
  for (pair in list(c("3.11", "1.28"), c("3.12", "1.33"), c("3.13", "1.40"))) expect_null(remedy(pair[1], pair[2]))
  expect_error(check_python(tempfile()), "There is no Python at")
})

test_that("reticulate downloads a Python only for those who ask", {
  asked <- function(value) with_variables(c(RETICULATE_USE_MANAGED_VENV = value), wants_managed_python())
  expect_equal(c(asked(""), asked("yes")), c(FALSE, TRUE))
})

test_that("setup_python refuses bad arguments before it installs anything", {
  expect_error(setup_python(tempdir()), "is not a clone of qlpspline")
  expect_error(setup_python(1), "one path or URL")
})
