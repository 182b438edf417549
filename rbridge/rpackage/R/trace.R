# A deSolve function as text, by calling it on objects that record arithmetic. Text has exact
# derivatives, needs no calls back into R, and can be saved.
#
# A traced vector is a list of environments, each with a `call`. R can do nothing with an environment
# that has lost the class, so whatever is not recorded here, such as `if`, is an error and not a guess.

max_trace_size <- 5000

# Text for each state, or NULL unless that reproduces the function.
trace_function <- function(f, states, params, inputs) {
  known <- c(states, params, inputs)
  if (is.primitive(f) || !is.character(known) || !identical(make.names(c("t", known), TRUE), c("t", known))) {
    return(NULL)
  }
  variables <- function(names) traced(lapply(stats::setNames(nm = names), function(name) node(as.name(name))))
  recording <- f
  scope <- environment(f)
  is_base <- function(name) identical(get(name, scope, mode = "function"), get(name, baseenv()))
  environment(recording) <- list2env(traced_functions[Filter(is_base, names(traced_functions))], parent = scope)
  tryCatch(
    suppressWarnings({
      out <- recording(variables("t")[[1]], variables(states), variables(c(params, inputs)))
      if (is.list(out) && !is_traced(out)) out <- out[[1]]
      text <- lapply(nodes(out), function(each) as_text(each$call))
      stopifnot(length(text) == length(states))
      names(text) <- states
      if (reproduces(text, f, c(params, inputs))) text
    }),
    # A real fault is raised again by the calls on numbers.
    error = function(problem) NULL
  )
}

reproduces <- function(text, f, params) {
  model <- new_model(structure(text, params = params))
  values <- desolve_values(f, names(text), params)
  d <- length(text)
  # Irregular points of many sizes. Random ones would disturb the user's generator.
  ranges <- rbind(c(0.1, 1), c(0.1, 1), c(0.5, 3), c(1, 50), c(0, 0.01), c(-2, 2), c(-20, 20), c(100, 1e4))
  confirmed <- logical(d)
  for (i in seq_len(nrow(ranges))) {
    z <- ranges[i, 1] + diff(ranges[i, ]) * ((i + seq_len(1 + d + length(params)))^2 * sqrt(2)) %% 1
    point <- list(z[1], rbind(z[1 + seq_len(d)]), z[-seq_len(1 + d)])
    expected <- do.call(values, point)
    defined <- is.finite(expected)
    if (!isTRUE(all((abs(do.call(model$values, point) - expected) <= 1e-9 * abs(expected))[defined]))) return(FALSE)
    confirmed <- confirmed | defined
  }
  all(confirmed)
}

node <- function(call, size = 1) {
  if (size > max_trace_size) stop("The trace is too long.")
  list2env(list(call = call, size = size), parent = emptyenv())
}

traced <- function(nodes) structure(nodes, class = "qlpspline_traced")

is_traced <- function(x) is.list(x) && any(vapply(unclass(x), is.environment, NA))

nodes <- function(x) {
  lapply(unlist(unclass(x)), function(item) if (is.environment(item)) item else node(as.double(item)))
}

# The function `name` of each element, as R would recycle them.
record <- function(name, ...) {
  apply_to <- function(...) {
    parts <- list(...)
    node(as.call(c(as.name(name), lapply(parts, `[[`, "call"))), 1 + sum(vapply(parts, `[[`, 0, "size")))
  }
  traced(do.call(Map, c(apply_to, unname(lapply(list(...), nodes)))))
}

#' @export
Ops.qlpspline_traced <- function(e1, e2) {
  if (missing(e2)) record(get(".Generic"), e1) else record(get(".Generic"), e1, e2)
}

#' @export
Math.qlpspline_traced <- function(x, ...) record(get(".Generic"), x, ...)

#' @export
`[.qlpspline_traced` <- function(x, ...) traced(unclass(x)[...])

#' @export
`[[.qlpspline_traced` <- function(x, ...) traced(list(unclass(x)[[...]]))

#' @export
`$.qlpspline_traced` <- function(x, name) x[[name]]

#' @export
as.list.qlpspline_traced <- function(x, ...) lapply(unclass(x), function(item) traced(list(item)))

# Stand-ins for functions that do not dispatch, or only on their first argument.
traced_functions <- local({
  instead <- function(name, recorded) {
    function(...) if (any(vapply(list(...), is_traced, NA))) recorded(...) else get(name, baseenv())(...)
  }
  elementwise <- function(name) instead(name, function(...) record(name, ...))
  folded <- function(name, operator) {
    instead(name, function(...) Reduce(function(a, b) record(operator, a, b), as.list(traced(nodes(list(...))))))
  }
  # These would answer FALSE for any traced value.
  refused <- c("isTRUE", "isFALSE", "identical", "is.finite", "is.infinite", "is.numeric")
  c(
    Map(elementwise, c("ifelse", "pmin", "pmax")),
    Map(folded, c("sum", "prod", "min", "max"), c("+", "*", "min", "max")),
    Map(instead, refused, list(function(...) stop("A traced number has no value."))),
    c = instead("c", function(...) traced(nodes(list(...))))
  )
})
