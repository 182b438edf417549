#' Tidy tables of a fit
#'
#' Methods for the generics of broom, which work once broom or generics is attached.
#'
#' @param x A fit from [qlpspline()].
#' @param conf.int,conf.level,conf.method Whether to add intervals, and their `level` and `method` for
#'   [confint.qlpspline()].
#' @param data The data that were fitted, with any further columns.
#' @param newdata Other times, as for [predict.qlpspline()].
#' @param ... With `newdata`, passed to [predict.qlpspline()]. Otherwise not used.
#' @return A data frame. `tidy()` has a row for each parameter, and `glance()` one row. `augment()` adds
#'   `.fitted` and `.resid` to the data, or with several observed columns `.fitted_hare`, `.resid_hare`
#'   and so on. To `newdata` it adds the fitted states, named in the same way.
#' @exportS3Method generics::tidy
tidy.qlpspline <- function(x, conf.int = FALSE, conf.level = 0.95, conf.method = "wald", ...) {
  table <- summary(x)$coefficients
  colnames(table) <- c("estimate", "std.error", "statistic", "p.value")
  if (conf.int) {
    limits <- confint(x, level = conf.level, method = conf.method)
    table <- cbind(table, conf.low = limits[, 1], conf.high = limits[, 2])
  }
  data.frame(term = as.character(rownames(table)), table, row.names = NULL)
}

#' @rdname tidy.qlpspline
#' @exportS3Method generics::glance
glance.qlpspline <- function(x, ...) {
  list2DF(c(
    suffixed("sigma", rbind(sigma(x))),
    list(
      isConv = x$converged, logLik = x$loglik, AIC = stats::AIC(x), BIC = stats::BIC(x), deviance = x$ssr,
      edf = x$edf, df.residual = x$df.residual, nobs = x$nobs
    )
  ))
}

#' @rdname tidy.qlpspline
#' @exportS3Method generics::augment
augment.qlpspline <- function(x, data = x$data, newdata = NULL, ...) {
  if (is.null(newdata)) {
    if (NROW(data) != nrow(fitted(x))) input_error("data must have the ", nrow(fitted(x)), " rows that were fitted.")
    added <- c(suffixed(".fitted", fitted(x)), suffixed(".resid", residuals(x)))
  } else {
    if ("interval" %in% ...names()) input_error("augment() adds no intervals. Use predict().")
    data <- newdata
    added <- suffixed(".fitted", predict(x, newdata = newdata, ...)[x$states])
  }
  data <- as.data.frame(data)
  data[names(added)] <- added
  data
}

suffixed <- function(prefix, values) {
  columns <- lapply(seq_len(ncol(values)), function(j) unname(values[, j]))
  stats::setNames(columns, if (ncol(values) == 1) prefix else paste0(prefix, "_", colnames(values)))
}
