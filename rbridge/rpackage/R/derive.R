#' Functions of the parameters
#'
#' Estimates quantities such as R0 or a half-life, with standard errors by the delta method.
#'
#' @param object A fit from [qlpspline()], or a posterior from [sample_posterior()], whose estimate is the median.
#' @param ... Formulas such as `R0 ~ beta / gamma`, named strings, or a list of those.
#' @param level The level of the intervals.
#' @return A data frame with a row for each quantity, and the columns `estimate`, `se`, `lower` and `upper`. What
#'   differs between groups has a row for each.
#' @examples
#' derive(qlpspline(demand ~ k * (top - demand), BOD, time = "Time"), half ~ log(2) / k)
#' @export
derive <- function(object, ..., level = 0.95) UseMethod("derive")

#' @export
derive.qlpspline <- function(object, ..., level = 0.95) {
  derived_frame(py_method("derive", saved(object), wanted_expressions(...), alpha_of(level)))
}

wanted_expressions <- function(...) {
  wanted <- expressions(c(...), "derive")
  if (!length(wanted)) input_error("derive needs a formula, as in R0 ~ beta / gamma.")
  wanted
}

derived_frame <- function(found) structure(found$values, row.names = found$names)
