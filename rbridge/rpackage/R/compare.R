#' Compare with generalised profiling
#'
#' Fits a model by quasilinearisation and by [profile_ode()], on the same knots and from the same start.
#' Both take their splines from \eqn{\sum (y - x)^2 + \lambda \int (x' - f)^2 dt}, so \eqn{\lambda} is
#' \eqn{\gamma / \tau} of a [qlpspline()] fit. `compare_lynx_hare()` does so for the Lotka-Volterra model
#' of [lynx_hare]. `plot()` shows both fits, and the estimates along \eqn{\lambda}.
#'
#' @param fit A fit from [qlpspline()]. Its model and data are used, apart from `bounds` and `positive`.
#'   The first sum then has the model's weights, `observe` and `transform`, and counts soft conditions as
#'   measurements. Where the noise differs between columns, \eqn{\tau} is that of the first.
#' @param compliance \eqn{\lambda}: one number, or numbers named by state. By default the curves can stray
#'   from the equations only over about the length of the domain.
#' @param start_params Starting values. Those left out come from the model's own fit.
#' @param knots,degree By default the model's, or else 199 cubic knots.
#' @param engine As for [profile_ode()].
#' @param factors The multiples of \eqn{\lambda} at which both are fitted again, for `path`.
#' @param x A comparison.
#' @param digits The number of significant digits.
#' @param ... For `compare_lynx_hare()`, the other arguments of `compare_profiling()`. For `plot()`, as for
#'   [plot.qlpspline()], with a `col` and `lty` for each method; limits and labels are for the panels of the
#'   curves. For printing, passed to [print.default()].
#' @return A list with `params` and `se` (a column for each method); `ssr`, `seconds` and `converged` by
#'   method; `gap`, the largest distance between the curves, by state and indirect column; `path`,
#'   each method's estimates with a row for each of `lambda`; `engine` and `notes`.
#' @examples
#' comparison <- compare_lynx_hare(compliance = 100, factors = c(0.01, 0.1, 10))
#' comparison
#' plot(comparison)
#' @export
compare_profiling <- function(fit, compliance = NULL, start_params = NULL, knots = NULL, degree = NULL,
                              engine = "qlpspline", factors = 10^(-3:2)) {
  options <- list(
    compliance = compliance, start_params = start_params, knots = unname(knots), degree = degree, engine = engine
  )
  refitting(fit, new_comparison(saved(fit), c(given(options), list(factors = I(as.double(factors)))), fit$labels))
}

#' @rdname compare_profiling
#' @export
compare_lynx_hare <- function(compliance = 100, ...) {
  check_dots("compare_lynx_hare", names(formals(compare_profiling))[-(1:2)])
  new_comparison(NULL, given(list(compliance = compliance, ...)), list(time = "year"))
}

new_comparison <- function(saved, options, labels) {
  found <- do.call(py_method, c(list("compare", saved), options))
  for (part in c("params", "se")) dimnames(found[[part]]) <- list(found$names, names(found$ssr))
  found$path <- lapply(found$path, `colnames<-`, found$names)
  found$curves <- lapply(found$curves, curves_frame, labels)
  found$data <- curves_frame(found$data, labels)
  found$names <- NULL
  structure(c(found, list(labels = labels)), class = "qlpspline_comparison")
}

#' @rdname compare_profiling
#' @export
print.qlpspline_comparison <- function(x, digits = max(3, getOption("digits") - 2), ...) {
  check_dots("print", print_arguments())
  cat("Quasilinearisation and generalised profiling at one lambda\n\n")
  table <- cbind(x$params, x$se)[, c(1, 3, 2, 4), drop = FALSE]
  colnames(table)[c(2, 4)] <- "Std. Error"
  print(table, digits = digits, ...)
  cat("\n")
  totals <- rbind(
    SSR = format(x$ssr, digits = digits + 1), Seconds = sprintf("%.3f", x$seconds),
    Converged = ifelse(x$converged, "yes", "NO")
  )
  print(totals, quote = FALSE, right = TRUE)
  cat("\n", sprintf("%s: %s\n", names(x$settings), unlist(x$settings)), sep = "")
  print_notes(x$notes)
  invisible(x)
}

#' @rdname compare_profiling
#' @export
plot.qlpspline_comparison <- function(x, ...) {
  look <- read_look(check_dots("plot", plot_arguments()))
  states <- names(x$gap)
  legend <- list(
    legend = c("qlpspline", paste0("profiling (engine ", x$engine, ")")),
    col = rep_len(if (is.null(look$col)) colours(2) else look$col, 2), lty = rep_len(if (is.null(look$lty)) 1:2 else look$lty, 2)
  )
  in_panels(length(states) + nrow(x$params), 2, legend = legend, {
    times <- plot_time(x$curves[[1]][[x$labels$time]], x$labels)
    groups <- split(seq_along(times), if (is.null(x$labels$group)) 1 else x$curves[[1]][[x$labels$group]])
    for (state in states) {
      curves <- vapply(x$curves, `[[`, numeric(length(times)), state)
      open_panel(times, c(curves, x$data[[state]]), time_title(x$labels), state, "", look$axes)
      for (rows in groups) {
        for (i in 1:2) look$lines(times[rows], curves[rows, i], legend$col[i], legend$lty[i])
      }
      if (state %in% names(x$data)) {
        look$points(plot_time(x$data[[x$labels$time]], x$labels), x$data[[state]], "black")
      }
      panel_title(sprintf("largest gap %.2g", x$gap[[state]]))
    }
    xlab <- if (length(unique(x$compliance)) == 1) expression(lambda) else paste("lambda of", states[1])
    for (name in rownames(x$params)) {
      estimates <- do.call(cbind, lapply(x$path, function(path) path[, name]))
      open_panel(x$lambda, c(estimates, x$params[name, ]), xlab, name, "x")
      graphics::abline(v = x$compliance[1], lty = 3, col = "grey40")
      for (i in 1:2) {
        look$lines(x$lambda, estimates[, i], legend$col[i], legend$lty[i])
        look$points(x$lambda, estimates[, i], legend$col[i], c(20, 1)[i])
      }
    }
  })
  invisible(x)
}
