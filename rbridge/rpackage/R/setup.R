# This line runs when the package is installed, in its source folder. In a clone, that is two below the root.
installed_from <- normalizePath(file.path("..", ".."), mustWork = FALSE)

#' Set up the Python side
#'
#' Installs the Python package qlpspline and all that it needs, and remembers where. Run it once, and again
#' after upgrading the R package. It installs reticulate too, if that is missing.
#'
#' If you have chosen a Python, with `reticulate::use_virtualenv()` or the environment variable
#' `RETICULATE_PYTHON`, the package goes there. Otherwise it gets a virtual environment of its own, under
#' `tools::R_user_dir("qlpspline")`. On a machine without Python 3.11 or later, `reticulate::install_python()`
#' first gets one.
#'
#' @param source The folder of a clone of qlpspline, or a git URL that starts with `git+`. By default, the
#'   clone from which this package was installed, or else the working directory.
#' @param python The Python from which to make the virtual environment. By default, one on the `PATH`.
#' @param extras Optional parts to install too: `"petab"` for [read_sbml()] and [read_petab()].
#' @return The path of the Python that has the package, invisibly.
#' @examples
#' \dontrun{
#' setup_python()
#' }
#' @export
setup_python <- function(source = NULL, python = NULL, extras = NULL) {
  source <- python_source(source)
  if (length(extras)) {
    extra <- paste0("[", one_of(extras, "petab", "extras"), "]")
    source <- if (startsWith(source, "git+")) paste0("qlpspline", extra, " @ ", source) else paste0(source, extra)
  }
  if (!is.null(python) && !(is.character(python) && length(python) == 1)) input_error("python must be one path.")
  target <- if (is.null(python)) users_python()
  if (!nzchar(system.file(package = "reticulate"))) {
    utils::install.packages("reticulate")
    require_reticulate()
  }
  if (is.null(target)) {
    base <- if (is.null(python)) find_python() else path.expand(python)
    check_python(base)
    home <- file.path(tools::R_user_dir("qlpspline"), "python")
    message("Making a virtual environment in ", home)
    run_python(base, c("-m", "venv", home), "On Debian and Ubuntu, install python3-venv.")
    target <- file.path(home, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
  }
  check_python(target)
  message("Installing qlpspline for ", target, ". This may take a few minutes.")
  run_python(target, c("-m", "pip", "install", "--quiet", "--disable-pip-version-check", source))
  dir.create(dirname(setup_record()), showWarnings = FALSE, recursive = TRUE)
  writeLines(enc2utf8(with_libpython(target)), setup_record(), useBytes = TRUE)
  is_running <- !is.null(bridge$send) || reticulate::py_available()
  if (!is_running) bridge$send <- connect_reticulate(with_libpython(target))
  message(if (is_running) "Restart R to use it." else "qlpspline is ready.")
  invisible(target)
}

setup_record <- function() file.path(tools::R_user_dir("qlpspline"), "python.txt")

python_source <- function(source) {
  is_clone <- function(folder) file.exists(file.path(folder, "setup.cfg")) & dir.exists(file.path(folder, "rbridge"))
  if (!is.null(source) && !(is.character(source) && length(source) == 1)) input_error("source must be one path or URL.")
  if (isTRUE(startsWith(as.character(source), "git+"))) return(source)
  clones <- Filter(is_clone, if (is.null(source)) c(installed_from, getwd()) else source)
  if (!length(clones)) {
    input_error(
      if (is.null(source)) "No clone of qlpspline was found" else paste(quoted(source), "is not a clone of qlpspline"),
      ". Give source: the folder that holds setup.cfg, or a URL that starts with git+."
    )
  }
  normalizePath(clones[1])
}

find_python <- function() {
  candidates <- Sys.which(c("python3", "python", paste0("python3.", 11:20)))
  usable <- Filter(function(python) isTRUE(python_version(python) >= least_python), candidates[nzchar(candidates)])
  suited <- Filter(function(python) is.null(mismatch(python_version(python))), usable)
  if (length(usable)) return(unname(c(suited, usable)[1]))
  message("No Python ", least_python, " or later was found, so reticulate will install one.")
  reticulate::install_python(paste0(least_python, ":latest"))
}

run_python <- function(python, arguments, remedy = NULL) {
  said <- python_output(python, arguments)
  if (!is.null(attr(said, "status"))) {
    command <- paste(c(python, arguments), collapse = " ")
    python_error(paste(c(paste0("This failed: ", command), utils::tail(said, 20), remedy), collapse = "\n"))
  }
}
