library(testthat)
library(qlpspline)

test_check("qlpspline")
