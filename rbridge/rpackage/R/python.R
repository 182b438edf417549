# The two ways to reach Python. Each gives a function from a request's bytes to the reply's.

# Called by rbridge when this R is embedded in Python.
connect_embedded <- function(send) {
  bridge$send <- send
  answer
}

connect_reticulate <- function(python = chosen_python()) {
  force(python)
  require_reticulate()
  if (!reticulate::py_available()) start_python(python)
  modules <- tryCatch(import_modules(), error = function(problem) {
    python_error(
      "The Python package qlpspline cannot be loaded in ", reticulate::py_config()$python, ": ",
      trimws(conditionMessage(problem)), "\nRun qlpspline::setup_python(), and restart R."
    )
  })
  theirs <- reticulate::py_to_r(reticulate::py_get_attr(modules[[1]], "__version__"))
  ours <- unname(getNamespaceVersion("qlpspline"))
  if (theirs != ours) {
    python_error(
      "qlpspline is version ", ours, " in R and ", theirs, " in Python. ",
      "Run qlpspline::setup_python(), or `python -m rbridge --install` to update R's, and restart R."
    )
  }
  serve <- modules[[2]]$serve
  channel <- reticulate::r_to_py(answer, convert = TRUE)
  function(request) reticulate::py_to_r(serve(request, channel))
}

require_reticulate <- function() {
  if (!requireNamespace("reticulate", quietly = TRUE)) {
    python_error('qlpspline reaches Python through reticulate. Run install.packages("reticulate").')
  }
}

import_modules <- function() {
  # Python searches the working directory, where any folder of this name, such as a clone or an R
  # library's, would pass for the package and hide an editable installation.
  if (dir.exists("qlpspline") && !file.exists("qlpspline/__init__.py")) {
    before <- setwd(R.home())
    on.exit(setwd(before))
  }
  lapply(c("qlpspline", "rbridge._reticulate"), reticulate::import, convert = FALSE)
}

start_python <- function(python) {
  if (!is.null(python)) check_python(python[1])
  # reticulate asks the interpreter where its libraries are. R puts the system's folder first on
  # LD_LIBRARY_PATH, so the interpreter would run on the system's libpython, and answer for that.
  settings <- if (!is.null(python)) c(RETICULATE_PYTHON = python[1], LD_LIBRARY_PATH = library_path(python[2]))
  if (is.null(python) && !wants_managed_python()) settings <- c(RETICULATE_USE_MANAGED_VENV = "no")
  if (is.null(python) && utils::packageVersion("reticulate") < max(numeric_version(least_reticulate))) {
    found <- attempt(reticulate::py_discover_config()$python)
    if (!is.null(found)) check_python(found)
  }
  tryCatch(with_variables(settings, reticulate::py_config()), error = function(problem) {
    python_error("Python cannot be started: ", trimws(conditionMessage(problem)), "\nRun qlpspline::setup_python().")
  })
}

python_error <- function(...) stop(new_condition(paste0(...), NULL, "error"))
