# Which Python to use under reticulate, and whether it will do.

least_python <- "3.11"
# The first reticulate that runs each Python, by its NEWS. An earlier one fails obscurely, or crashes R.
least_reticulate <- c("3.12" = "1.33", "3.13" = "1.40")

# The interpreter and the folder of its libpython, or NULL to leave the choice to reticulate. The user's own
# choice comes first, and then the later of the records of `python -m rbridge --install` and setup_python().
chosen_python <- function() {
  python <- users_python()
  if (!is.null(python)) return(with_libpython(python))
  records <- Filter(file.exists, c(system.file("python.txt", package = "qlpspline"), setup_record()))
  if (length(records)) readLines(records[which.max(file.mtime(records))], encoding = "UTF-8")
}

users_python <- function() {
  if (nzchar(Sys.getenv("RETICULATE_PYTHON"))) return(Sys.getenv("RETICULATE_PYTHON"))
  if (!isNamespaceLoaded("reticulate") && !nzchar(Sys.getenv("RETICULATE_PYTHON_ENV"))) return(NULL)
  # reticulate tells of use_python() and its kin only by saying what forced its choice. With a fallback,
  # it does not go on to search the machine, or offer to install a Python.
  found <- attempt(with_variables(c(RETICULATE_PYTHON_FALLBACK = tempfile()), reticulate::py_discover_config()))
  if (isTRUE(grepl("^use_|^RETICULATE_PYTHON_ENV", found$forced))) found$python
}

# Left to choose, a recent reticulate downloads a Python, which has qlpspline only if py_require() asked for it.
wants_managed_python <- function() {
  required <- get0("py_require", asNamespace("reticulate"), inherits = FALSE)
  nzchar(Sys.getenv("RETICULATE_USE_MANAGED_VENV")) || (!is.null(required) && any(grepl("qlpspline", required()$packages)))
}

with_libpython <- function(python) {
  python <- path.expand(python)
  c(python, file.path(dirname(dirname(normalizePath(python, mustWork = FALSE))), "lib"))
}

library_path <- function(first) paste(setdiff(c(first, Sys.getenv("LD_LIBRARY_PATH")), c("", NA)), collapse = ":")

with_variables <- function(settings, code) {
  if (!length(settings)) return(code)
  before <- Sys.getenv(names(settings), unset = NA, names = TRUE)
  on.exit({
    Sys.unsetenv(names(before))
    if (!all(is.na(before))) do.call(Sys.setenv, as.list(before[!is.na(before)]))
  })
  do.call(Sys.setenv, as.list(settings))
  code
}

# The lines that it prints, with a `status` if it fails.
python_output <- function(python, arguments) {
  with_variables(c(LD_LIBRARY_PATH = library_path(with_libpython(python)[2])), tryCatch(
    suppressWarnings(system2(python, shQuote(arguments), stdout = TRUE, stderr = TRUE)),
    error = function(problem) structure(conditionMessage(problem), status = 1L)
  ))
}

# Major and minor, or NULL.
python_version <- function(python) {
  said <- grep("^Python [0-9]+\\.[0-9]+", python_output(python, "--version"), value = TRUE)
  if (length(said)) numeric_version(sub("^Python ([0-9]+\\.[0-9]+).*", "\\1", said[1]))
}

# Why that version of Python will not do, with the remedy; or NULL.
mismatch <- function(version, reticulate = utils::packageVersion("reticulate")) {
  if (version < least_python) {
    return(paste0("qlpspline needs ", least_python, " or later. Choose another, or none, and run qlpspline::setup_python()."))
  }
  needed <- utils::tail(least_reticulate[numeric_version(names(least_reticulate)) <= version], 1)
  if (length(needed) && reticulate < needed) {
    paste0(
      "that needs reticulate ", needed, " or later, where this R has ", reticulate,
      '. Run install.packages("reticulate"), and restart R.'
    )
  }
}

check_python <- function(python) {
  # reticulate also takes an environment's folder, and then finds the interpreter itself.
  if (dir.exists(python)) return()
  version <- python_version(python)
  if (is.null(version)) {
    python_error("There is no Python at ", python, ". Choose another, or none, and run qlpspline::setup_python().")
  }
  if (!is.null(mismatch(version))) python_error(python, " is Python ", format(version), ", and ", mismatch(version))
}
