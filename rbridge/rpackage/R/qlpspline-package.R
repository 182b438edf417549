#' Fit differential equations to data
#'
#' Estimates the parameters of ordinary differential equations from noisy, partly observed data.
#' [qlpspline()] does so by quasilinearised ODE-P-splines, through Python. [profile_ode()] does so
#' by generalised profiling, in R alone, and [compare_profiling()] sets the two side by side.
#'
#' @section Python:
#' [setup_python()] installs the Python side, and so does `python -m rbridge --install` from Python. Each
#' records the Python to use through reticulate. `reticulate::use_virtualenv()` and the environment variable
#' `RETICULATE_PYTHON` override that choice. Python's errors and warnings arrive as R conditions of class
#' `qlpspline_error` and `qlpspline_warning`.
#'
#' @name qlpspline-package
#' @keywords internal
NULL

#' Hare and lynx pelts, 1900 to 1920
#'
#' Pelts collected each year by the Hudson's Bay Company, in thousands.
#'
#' @format A data frame of 21 rows, with the columns `year`, `hare` and `lynx`.
#' @source Elton and Nicholson (1942); MacLulich (1937).
#' @examples
#' matplot(lynx_hare$year, lynx_hare[c("hare", "lynx")], type = "b")
"lynx_hare"
