# A fit that must call an R function may take minutes. It says so at once, and then shows that it is alive.

progress <- new.env(parent = emptyenv())

# Runs `code` after the message `notice`, if there is one. Whatever silences that silences the reports too.
# A terminal's one line is rewritten each second, and a log gets a new line far less often.
with_progress <- function(notice, code, seconds = if (interactive() || isatty(stderr())) 1 else 10) {
  if (is.null(notice) || !is_shown(notice) || !is.null(progress$began)) return(code)
  now <- proc.time()[["elapsed"]]
  list2env(list(began = now, due = now + seconds, seconds = seconds, points = 0, open_line = FALSE), progress)
  on.exit({
    if (progress$open_line) cat("\n", file = stderr())
    rm(list = ls(progress), envir = progress)
  })
  code
}

# As message(), and whether it was printed. R's handlers are out of reach once Python calls back.
is_shown <- function(text) {
  withRestarts(
    {
      signalCondition(new_condition(paste0(text, "\n"), NULL, "message"))
      writeLines(strwrap(text), stderr())
      TRUE
    },
    muffleMessage = function() FALSE
  )
}

report_progress <- function(points) {
  if (is.null(progress$began)) return()
  progress$points <- progress$points + points
  now <- proc.time()[["elapsed"]]
  if (now < progress$due) return()
  progress$due <- now + progress$seconds
  progress$open_line <- interactive() || isatty(stderr())
  count <- formatC(progress$points, format = "f", digits = 0, big.mark = ",")
  line <- sprintf("%.0f s: the function has been evaluated at %s points", now - progress$began, count)
  cat(if (progress$open_line) c("\r", line) else c(line, "\n"), sep = "", file = stderr())
}

slow_notice <- function(f, obstacle) {
  paste0(
    "The function cannot be turned into formulas, because ", obstacle, ". It is called ",
    if (is_collocinfer(f)) "as it is" else "point by point", ", which is far slower. Where you can, use ",
    "ifelse(), pmin() and pmax() for if, and approxfun() for a forcing."
  )
}

# Runs `code`, which fits the model of `fit` many times.
refitting <- function(fit, code) {
  calls_r <- !is.null(check_fit(fit)[["functions"]]$equations)
  with_progress(if (calls_r) "Each refit calls the model's R function, so this may take minutes.", code)
}
