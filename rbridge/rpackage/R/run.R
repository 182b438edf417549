# Rscript's read-eval-print loop, for rbridge.run_r() and `python -m rbridge`.

run_code <- function(code, keep_value = TRUE) {
  # The real quit() would end the Python process too.
  attach(list(quit = leave_script, q = leave_script), name = "rbridge", warn.conflicts = FALSE)
  on.exit(if ("rbridge" %in% search()) detach("rbridge", character.only = TRUE))
  withRestarts(
    {
      value <- NULL
      code <- gsub("\r\n", "\n", code, fixed = TRUE)
      for (expression in parse(text = code, keep.source = FALSE, encoding = "UTF-8")) {
        value <- run_expression(expression)
      }
      list(value = if (keep_value && is_plain(value)) value)
    },
    leave_script = function(status) list(status = status)
  )
}

leave_script <- function(save = "default", status = 0, runLast = TRUE) {
  invokeRestart("leave_script", as.integer(status))
}

run_expression <- function(expression) {
  withCallingHandlers(
    {
      result <- withVisible(eval(expression, globalenv()))
      # Printed from the global environment, where the script's own methods are.
      if (result$visible) eval(quote(base::print(x)), list(x = result$value), globalenv())
      result$value
    },
    warning = function(problem) {
      if (getOption("warn") >= 2) return()
      if (getOption("warn") >= 0) {
        cat("Warning message:\n", located(problem), "\n", sep = "", file = stderr())
      }
      tryInvokeRestart("muffleWarning")
    },
    error = function(problem) stop(located(problem), call. = FALSE)
  )
}

located <- function(problem) {
  call <- conditionCall(problem)
  if (is.null(call) || identical(call, quote(eval(expression, globalenv())))) {
    return(conditionMessage(problem))
  }
  paste0("In ", deparse(call, nlines = 1), " : ", conditionMessage(problem))
}

is_plain <- function(x) {
  if (is.data.frame(x)) return(all(vapply(x, function(column) is_plain(column) && NCOL(column) == 1, NA)))
  if (anyDuplicated(names(x))) return(FALSE)
  if (is.list(x)) return(all(vapply(unclass(x), is_plain, NA)))
  typeof(x) %in% c("NULL", "logical", "integer", "double", "character")
}
