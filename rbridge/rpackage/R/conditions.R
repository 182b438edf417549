# Errors and warnings. They carry the class names of their Python counterparts.

new_condition <- function(message, classes, type, ...) {
  structure(
    list(message = message, call = NULL, ...),
    class = unique(c(classes, paste0("qlpspline_", type), type, "condition"))
  )
}

input_error <- function(...) stop(new_condition(paste0(...), "InputError", "error"))

quoted <- function(names) paste0("'", names, "'", collapse = ", ")

check_flag <- function(value, where) {
  if (!isTRUE(value) && !isFALSE(value)) input_error(where, " must be TRUE or FALSE.")
  value
}

# Refuses the arguments in the caller's dots, other than those `allowed`, which it returns.
check_dots <- function(where, allowed = character()) {
  frame <- parent.frame()
  given <- c(eval(quote(...names()), frame), character(eval(quote(...length()), frame)))
  given <- given[seq_len(eval(quote(...length()), frame))]
  if (anyNA(given) || !all(nzchar(given))) input_error(where, ": there are too many arguments without names.")
  own <- setdiff(names(formals(sys.function(sys.parent()))), "...")
  check_known(given, union(own, allowed), "argument", where)
  eval(quote(list(...)), frame)
}

check_known <- function(names, known, kind, where) {
  unknown <- setdiff(names, known)
  if (length(unknown)) {
    distance <- utils::adist(unknown[1], known, ignore.case = TRUE)
    near <- length(known) && min(distance) <= nchar(unknown[1]) / 2
    input_error(
      where, ": unknown ", kind, " ", quoted(unknown[1]), ".",
      if (near) paste0(" Did you mean ", quoted(known[which.min(distance)]), "?"),
      " Known: ", toString(known), "."
    )
  }
}
