# The two ways to reach Python. Each gives a function from a request's bytes to the reply's.

# Called by rbridge when this R is embedded in Python.
connect_embedded <- function(send) {
  bridge$send <- send
  answer
}

connect_reticulate <- function() {
  if (!requireNamespace("reticulate", quietly = TRUE)) {
    python_error('qlpspline reaches Python through reticulate. Run install.packages("reticulate").')
  }
  modules <- tryCatch(
    {
      if (!reticulate::py_available()) start_python()
      import_modules()
    },
    error = function(problem) {
      python_error(
        "The Python package qlpspline cannot be loaded: ", trimws(conditionMessage(problem)), "\n",
        "Run `python -m rbridge --install` with the Python that has it, unset RETICULATE_PYTHON if it ",
        "names another, and restart R."
      )
    }
  )
  theirs <- reticulate::py_to_r(reticulate::py_get_attr(modules[[1]], "__version__"))
  ours <- unname(getNamespaceVersion("qlpspline"))
  if (theirs != ours) {
    python_error(
      "qlpspline is version ", ours, " in R and ", theirs, " in Python. ",
      "Run `python -m rbridge --install`, and restart R."
    )
  }
  serve <- modules[[2]]$serve
  channel <- reticulate::r_to_py(answer, convert = TRUE)
  function(request) reticulate::py_to_r(serve(request, channel))
}

import_modules <- function() {
  # Python searches the working directory, where any folder of this name, such as a clone or an R
  # library's, would pass for the package and hide an editable installation.
  if (dir.exists("qlpspline") && !file.exists("qlpspline/__init__.py")) {
    before <- setwd(R.home())
    on.exit(setwd(before))
  }
  lapply(c("qlpspline", "rbridge._transport"), reticulate::import, convert = FALSE)
}

# The chosen interpreter and the folder of its libpython, or NULL to leave the choice to reticulate.
chosen_python <- function() {
  python <- Sys.getenv("RETICULATE_PYTHON")
  if (nzchar(python)) {
    return(c(python, file.path(dirname(dirname(normalizePath(python, mustWork = FALSE))), "lib")))
  }
  record <- system.file("python.txt", package = "qlpspline")
  if (nzchar(record)) readLines(record, encoding = "UTF-8")
}

start_python <- function() {
  python <- chosen_python()
  if (!is.null(python)) {
    before <- Sys.getenv(c("RETICULATE_PYTHON", "LD_LIBRARY_PATH"), unset = NA)
    on.exit({
      Sys.unsetenv(names(before))
      if (!all(is.na(before))) do.call(Sys.setenv, as.list(before[!is.na(before)]))
    })
    # reticulate asks the interpreter where its libraries are. R puts the system's folder first on
    # LD_LIBRARY_PATH, so the interpreter would run on the system's libpython, and answer for that.
    folders <- setdiff(c(python[2], before[["LD_LIBRARY_PATH"]]), c("", NA))
    Sys.setenv(RETICULATE_PYTHON = python[1], LD_LIBRARY_PATH = paste(folders, collapse = ":"))
  }
  reticulate::py_config()
}

python_error <- function(...) stop(new_condition(paste0(...), NULL, "error"))
