# Equations that are an R function: deSolve's f(t, y, parms), or CollocInfer's fn(times, x, p, more).
# Two attributes say how to call one. `more` is a list of CollocInfer's fourth argument, and `order`
# has the position in the result of each state's derivative.

# CollocInfer also takes a list of the function and its derivatives, which are not needed here.
own_function <- function(equations) {
  if (is.list(equations) && is.function(equations[["fn"]])) equations[["fn"]] else equations
}

is_collocinfer <- function(f) !is.null(attr(f, "more"))

refuse_for_text <- function(states, more) {
  if (!is.null(states)) input_error("states is for a function. Formulas and strings name their own.")
  if (!is.null(more)) input_error("more is for a function(times, x, p, more). Formulas and strings take inputs.")
}

# The function `f` ready to call, its `states` and `params` in the order in which it takes them, and `notes`.
# Where the user gave none, the states are the `columns`, and the parameters those in `start_params` and `fixed`.
read_function <- function(f, more, states, params, inputs, times, columns = NULL, start_params = NULL, fixed = NULL) {
  guessed <- c(states = is.null(states), params = is.null(params))
  if (guessed[["states"]]) states <- columns
  if (guessed[["params"]]) params <- params_named_in(start_params, fixed)
  if (!is.character(states) || !length(states) || anyDuplicated(states)) {
    input_error("With a function, give `states`: the distinct names of the states, in order.")
  }
  if (!is.character(params) || (guessed[["params"]] && !length(params))) {
    input_error("With a function, name its parameters in params or start_params.")
  }
  found <- list(f = f, states = unname(states), params = unname(params))
  if (inherits(f, "on_matrices") || is.primitive(f)) return(found)
  attr(f, "order") <- NULL
  probe <- probe_point(found$states, c(found$params, inputs), times)
  if (takes_more(f, more, probe)) {
    if (length(inputs)) input_error("A function(times, x, p, more) takes no inputs. Give them to it in more.")
    if (!is.null(more) || !is_collocinfer(f)) attr(f, "more") <- list(more)
  }
  if (guessed[["params"]]) {
    places <- assigned_places(f, 3, params)
    found$params <- in_places(found$params, places)
    fixed_apart <- length(params) > length(params_named_in(start_params, NULL))
    if (fixed_apart && length(places) < length(params) - 1 && reads_by_position(f, probe, length(params))) {
      found$notes <- paste0(
        "The function takes its parameters by position, and start_params and fixed do not give one order. ",
        "It gets them as ", toString(found$params), ". State the order in params."
      )
      warning(new_condition(found$notes, "QLPSplineWarning", "warning"))
    }
  }
  returned <- returned_states(f, probe, guessed[["states"]])
  if (guessed[["states"]]) {
    # For deSolve, the states go in as their derivatives come out.
    places <- assigned_places(f, 2, states)
    found$states <- in_places(if (is.null(returned)) found$states else returned, places)
  }
  if (!is.null(returned) && !identical(returned, found$states)) attr(f, "order") <- match(found$states, returned)
  found$f <- f
  found
}

# A deSolve function may have a fourth argument too, but it returns a list.
takes_more <- function(f, more, probe) {
  fourth <- as.list(formals(f))[-(1:3)]
  if (!is.null(more)) {
    if (!length(fourth)) input_error("more is for a function(times, x, p, more), and this one has no fourth argument.")
    return(TRUE)
  }
  if (!length(fourth) || names(fourth)[1] == "...") return(FALSE)
  is_expected <- names(fourth)[1] == "more" || identical(unname(fourth[1]), alist(, NULL)[1])
  is_expected && (is_collocinfer(f) || !is.list(attempt(f(probe$t, probe$y, probe$p))))
}

# CollocInfer's `pars` need no names.
params_named_in <- function(start_params, fixed) {
  if (length(start_params) && is.null(names(start_params)) && !length(fixed)) return(paste0("p", seq_along(start_params)))
  unique(c(sub("\\[.*\\]$", "", names(start_params)), names(fixed)))
}

# The value of `code`, or NULL. These calls are at made-up points, and a real fault is raised again later.
attempt <- function(code) tryCatch(suppressWarnings(code), error = function(problem) NULL)

# Calls f at one point. CollocInfer's get it twice, since a matrix of one row loses its shape when indexed.
call_once <- function(f, t, y, p, more = attr(f, "more")) {
  if (is.null(more)) return(f(t, y, p))
  twice <- c(1, 1)
  x <- y[rep(seq_along(y), each = 2)]
  attributes(x) <- list(dim = c(2L, length(y)), dimnames = list(NULL, names(y)), class = oldClass(y))
  f(t[twice], x, p, more[[1]])
}

# f as values(t, x, p, u), with a row for each point, which is how rbridge.profile() passes its own.
function_values <- function(f, states, params, inputs = NULL) {
  if (inherits(f, "on_matrices")) return(f)
  values <- if (is_collocinfer(f)) collocinfer_values(f, states, params) else desolve_values(f, states, params, inputs)
  order <- attr(f, "order")
  function(t, x, p, u = NULL) {
    report_progress(length(t))
    out <- values(t, x, p, u)
    if (is.null(order)) out else out[, order, drop = FALSE]
  }
}

collocinfer_values <- function(fn, states, params) {
  more <- attr(fn, "more")[[1]]
  function(t, x, p, u = NULL) {
    rows <- if (length(t) == 1) c(1, 1) else seq_along(t)
    x <- structure(x[rows, , drop = FALSE], dimnames = list(NULL, states))
    out <- suppressWarnings(fn(t[rows], x, stats::setNames(p, params), more))
    if (isS4(out)) out <- as.matrix(out)
    if (!is.numeric(out) || length(out) != length(x) || !NROW(out) %in% c(nrow(x), length(x))) {
      input_error(
        "A function(times, x, p, more) must return a matrix like x, with a row for each time and a column for ",
        "each of ", toString(states), "."
      )
    }
    matrix(out, ncol = length(states))[seq_along(t), , drop = FALSE]
  }
}

# Most deSolve functions also work, far faster, when each state is a vector. That is used only
# while it agrees with point-by-point calls: at every point at first, then at a few on each call.
# The `inputs`, a column of `u` each, follow the parameters in `parms`.
desolve_values <- function(f, states, params, inputs = NULL) {
  force(f)
  d <- length(states)
  derivatives <- function(out) unlist(if (is.list(out)) out[[1]] else out, use.names = FALSE)
  at_each <- function(t, x, p, u, as_parms) {
    out <- vapply(seq_along(t), function(i) {
      dx <- derivatives(f(t[i], x[i, ], as_parms(c(p, u[i, ]))))
      if (!is.numeric(dx) || length(dx) != d) {
        input_error("equations returned ", length(dx), " values for the ", d, " states ", toString(states), ".")
      }
      dx
    }, numeric(d))
    matrix(out, ncol = d, byrow = TRUE)
  }
  # deSolve hands on whatever `parms` it is given, so the function may expect a list.
  as_parms <- identity
  one_by_one <- function(...) {
    tryCatch(at_each(..., as_parms), error = function(problem) {
      out <- tryCatch(at_each(..., as.list), error = function(again) stop(problem))
      as_parms <<- as.list
      out
    })
  }
  vectorised <- NA
  columns <- function(z) lapply(stats::setNames(nm = colnames(z)), function(name) z[, name])
  function(t, x, p, u = NULL) suppressWarnings({
    dimnames(x) <- list(NULL, states)
    if (!is.null(u)) dimnames(u) <- list(NULL, inputs)
    names(p) <- params
    if (!isFALSE(vectorised) && length(t) > 1) {
      parms <- if (is.null(u)) as_parms(p) else c(p, columns(u))
      out <- tryCatch(derivatives(f(t, columns(x), parms)), error = function(problem) NULL)
      rows <- if (is.na(vectorised)) seq_along(t) else c(1, max.col(rbind(t(x), -t(x)), "first"))
      rows <- rows[!is.na(rows)]
      vectorised <<- length(out) == length(x) &&
        identical(
          matrix(out, ncol = d)[rows, , drop = FALSE],
          one_by_one(t[rows], x[rows, , drop = FALSE], p, u[rows, , drop = FALSE])
        )
      if (vectorised) return(matrix(out, ncol = d))
    }
    one_by_one(t, x, p, u)
  })
}
