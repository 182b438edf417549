# Calls between R and Python, the same under rpy2 and reticulate. rbridge/_transport.py is the
# other half, and describes the messages.

bridge <- new.env(parent = emptyenv())
bridge$send <- NULL
bridge$depth <- 0L
bridge$handles <- 0L
# Functions and conditions that Python knows by number, until the py_call() around them ends.
bridge$kept <- list()

# Calls the Python function with the dotted name `.target`. Named arguments become keywords.
py_call <- function(.target, ...) {
  arguments <- list(...)
  if (is.null(bridge$send)) bridge$send <- connect_reticulate()
  held <- bridge$kept
  enter_call()
  on.exit(leave_call(held))
  keyword <- if (is.null(names(arguments))) logical(length(arguments)) else nzchar(names(arguments))
  reply <- decode(bridge$send(encode(list(
    target = .target,
    args = stats::setNames(arguments[!keyword], seq_len(sum(!keyword))),
    kwargs = stats::setNames(arguments[keyword], as.character(names(arguments)[keyword]))
  ))))
  for (problem in reply$warnings) warning(new_condition(problem$message, problem$classes, "warning"))
  failure <- reply[["error"]]
  if (!is.null(failure)) {
    original <- if (!is.null(failure[["r"]])) bridge$kept[[as.character(failure[["r"]])]]
    if (!is.null(original)) stop(original)
    stop(new_condition(failure$message, failure$classes, "error", python = failure$python))
  }
  reply[["value"]]
}

# Answers Python's call_r(): its target is a function of this package, or one that was passed.
answer <- function(request) {
  enter_call()
  on.exit(leave_call())
  warnings <- list()
  describe <- function(problem) list(message = conditionMessage(problem), classes = class(problem))
  fail <- function(problem, description = describe(problem)) {
    failure <- c(description, list(r = keep(problem), python = problem[["python"]]))
    encode(list(error = failure, warnings = warnings))
  }
  tryCatch(
    withCallingHandlers(
      {
        call <- decode(request)
        value <- do.call(find_target(call$target), c(unname(call$args), call$kwargs))
        encode(list(value = value, warnings = warnings))
      },
      warning = function(problem) {
        if (getOption("warn") < 2) {
          warnings[[length(warnings) + 1]] <<- describe(problem)
          tryInvokeRestart("muffleWarning")
        }
      }
    ),
    error = fail,
    interrupt = function(signal) fail(simpleError("Interrupted."), list(message = "", classes = class(signal)))
  )
}

find_target <- function(target) {
  if (is.character(target)) return(get(target, topenv(), mode = "function", inherits = FALSE))
  found <- bridge$kept[[as.character(target)]]
  if (is.null(found)) stop("An R function can be called from Python only during the call that passed it.")
  found
}

keep <- function(item) {
  bridge$handles <- bridge$handles + 1L
  bridge$kept[[as.character(bridge$handles)]] <- item
  bridge$handles
}

enter_call <- function() bridge$depth <- bridge$depth + 1L

leave_call <- function(held = bridge$kept) {
  bridge$depth <- bridge$depth - 1L
  bridge$kept <- if (bridge$depth == 0) list() else held
}
