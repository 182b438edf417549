# A function as text, by calling it on objects that record arithmetic. Text has exact derivatives,
# needs no calls back into R, and can be saved.
#
# A traced vector or matrix is a list of environments, each with a `call`. R can do nothing with an
# environment that has lost the class, so whatever is not recorded, such as `if`, is an error and not a guess.

# Nodes in one formula. Text repeats whatever is shared, so a loop can make it grow without bound.
max_trace_size <- 5000
# Enough of a call to find it in the function.
quoted_width <- 40

# The `text` for each state, and the `tables` of time that it reads as further inputs. Or else, unless
# those reproduce the function, the `obstacle`. A faulty function has neither, and the fit raises its error.
trace_function <- function(f, states, params, inputs) {
  known <- c(states, params, inputs)
  if (is.primitive(f) || !identical(make.names(c("t", known), TRUE), c("t", known))) {
    return(list(obstacle = "the names of its states and parameters are not distinct, plain names"))
  }
  stack <- NULL
  depth <- sys.nframe()
  tryCatch(
    withCallingHandlers(
      suppressWarnings(checked_trace(f, states, params, inputs)),
      error = function(problem) stack <<- sys.calls()[-seq_len(depth)]
    ),
    error = function(problem) {
      if (!is_faulty(f, states, c(params, inputs), problem)) list(obstacle = obstacle(f, problem, stack))
    }
  )
}

checked_trace <- function(f, states, params, inputs) {
  variables <- function(names) traced(lapply(stats::setNames(nm = names), function(name) node(as.name(name))))
  tape <- list2env(list(taken = c(states, params, inputs, "t", "pi"), tables = list(), span = c(-Inf, Inf)))
  more <- recordable(attr(f, "more"), "more", tape)
  out <- call_once(recording(f, tape), variables("t")[[1]], variables(states), variables(c(params, inputs)), more)
  if (is.list(out) && !is_traced(out)) out <- out[[1]]
  calls <- lapply(nodes(out), `[[`, "call")
  if (is_collocinfer(f)) calls <- calls[c(TRUE, FALSE)]
  if (!is.null(attr(f, "order"))) calls <- calls[attr(f, "order")]
  if (length(calls) != length(states)) give_up("it does not return one number for each state")
  used <- unique(unlist(lapply(calls, all.names)))
  unknown <- setdiff(used, c(tape$taken, names(operators), names(vocabulary)))
  if (length(unknown)) give_up("it uses ", quoted(unknown[1]))
  found <- list(text = stats::setNames(lapply(calls, as_text), states), tables = tape$tables[names(tape$tables) %in% used])
  if (!reproduces(found, f, params, inputs, tape$span)) give_up("its arithmetic alone gives other values")
  found
}

# Whether numbers meet the same `problem` as the trace did, or give a result of the wrong shape.
is_faulty <- function(f, states, params, problem) {
  probe <- probe_point(states, params, NULL)
  out <- tryCatch(function_values(f, states, params)(probe$t, rbind(probe$y), probe$p), error = identity)
  inherits(out, "InputError") || (inherits(out, "error") && conditionMessage(out) == conditionMessage(problem))
}

# The innermost call of the `stack` that the user wrote in `f`, since R's own error tells of internals.
obstacle <- function(f, problem, stack) {
  if (is.null(conditionCall(problem))) return(conditionMessage(problem))
  spell <- function(call) gsub(" +", " ", deparse1(call))
  calls <- vapply(c(as.list(stack), conditionCall(problem)), spell, "")
  written <- calls[vapply(calls, grepl, NA, spell(body(f)), fixed = TRUE) & !startsWith(calls, "with(")]
  if (!length(written)) return("it does more than arithmetic with its arguments")
  paste("of", quoted(strtrim(utils::tail(written, 1), quoted_width)))
}

give_up <- function(...) stop(paste0(...), call. = FALSE)

# A trace as a model of its own, which looks up its tables. See new_model().
traced_model <- function(trace, params) {
  model <- new_model(structure(trace$text, params = params), inputs = names(trace$tables))
  tables <- lapply(trace$tables, input_function)
  at <- function(t) if (length(tables)) matrix(vapply(tables, function(table) table(t), as.double(t)), length(t))
  model[c("values", "jet")] <- lapply(model[c("values", "jet")], function(part) {
    function(t, x, p, u = NULL) part(t, x, p, at(t))
  })
  model
}

# `span` is the stretch of time that the function's tables cover.
reproduces <- function(trace, f, params, inputs, span) {
  params <- c(params, inputs)
  model <- traced_model(trace, params)
  values <- function_values(f, names(trace$text), params)
  d <- length(trace$text)
  # Irregular points of many sizes. Random ones would disturb the user's generator.
  ranges <- rbind(c(0.1, 1), c(0.1, 1), c(0.5, 3), c(1, 50), c(0, 0.01), c(-2, 2), c(-20, 20), c(100, 1e4))
  confirmed <- logical(d)
  for (i in seq_len(nrow(ranges))) {
    shares <- ((i + seq_len(1 + d + length(params)))^2 * sqrt(2)) %% 1
    z <- ranges[i, 1] + diff(ranges[i, ]) * shares
    for (t in c(z[1], if (all(is.finite(span))) span[1] + diff(span) * shares[1])) {
      point <- list(t, rbind(z[1 + seq_len(d)]), z[-seq_len(1 + d)])
      expected <- do.call(values, point)
      defined <- is.finite(expected)
      if (!isTRUE(all((abs(do.call(model$values, point) - expected) <= 1e-9 * abs(expected))[defined]))) return(FALSE)
      confirmed <- confirmed | defined
    }
  }
  all(confirmed)
}

node <- function(call, size = 1) {
  if (size > max_trace_size) give_up("they would be too long")
  list2env(list(call = call, size = size), parent = emptyenv())
}

traced <- function(nodes) structure(nodes, class = "qlpspline_traced")

is_traced <- function(x) is.list(x) && any(vapply(unclass(x), is.environment, NA))

# A node for each element of `x`, in its shape.
nodes <- function(x) {
  x <- if (isS4(x)) as.matrix(x) else unclass(x)
  if (is.list(x) && is.null(dim(x))) x <- unlist(x)
  shaped_like(lapply(x, function(item) if (is.environment(item)) item else node(as.double(item))), x)
}

shaped_like <- function(x, model) {
  attributes(x) <- attributes(model)[intersect(c("dim", "dimnames", "names"), names(attributes(model)))]
  x
}

# The function `name` of each element, as R would recycle and label them.
record <- function(name, ...) {
  apply_to <- function(...) {
    parts <- list(...)
    node(simplified(name, lapply(parts, `[[`, "call")), 1 + sum(vapply(parts, `[[`, 0, "size")))
  }
  operands <- unname(lapply(list(...), nodes))
  out <- do.call(Map, c(apply_to, operands))
  labelled <- Filter(function(operand) length(operand) == length(out) && length(attributes(operand)), operands)
  traced(shaped_like(out, if (length(labelled)) labelled[[1]]))
}

# A floor or a ceiling that is written as a choice is only a kink, which a fit follows better than a jump.
simplified <- function(name, arguments) {
  test <- arguments[[1]]
  if (name == "ifelse" && is.call(test) && as.character(test[[1]]) %in% c("<", "<=", ">", ">=")) {
    sides <- as.list(test)[-1]
    extremes <- if (startsWith(as.character(test[[1]]), "<")) c("min", "max") else c("max", "min")
    extreme <- extremes[c(identical(arguments[-1], sides), identical(arguments[-1], rev(sides)))]
    if (length(extreme)) return(as.call(c(as.name(extreme[1]), sides)))
  }
  as.call(c(as.name(name), arguments))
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
`[<-.qlpspline_traced` <- function(x, ..., value) {
  x <- nodes(x)
  if (!is_traced_index(...)) {
    x[...] <- nodes(value)
    return(traced(nodes(x)))
  }
  tests <- c("<", "<=", ">", ">=", "==", "!=", "&", "|", "!")
  is_test <- function(each) is.call(each$call) && as.character(each$call[[1]]) %in% tests
  if (length(value) != 1 || !all(vapply(nodes(..1), is_test, NA))) give_up("an index depends on its arguments")
  traced(shaped_like(unclass(record("ifelse", ..1, value, x)), x))
}

is_traced_index <- function(...) ...length() == 1 && !missing(..1) && is_traced(..1)

#' @export
`[[.qlpspline_traced` <- function(x, ...) traced(list(unclass(x)[[...]]))

#' @export
`$.qlpspline_traced` <- function(x, name) x[[name]]

#' @export
as.list.qlpspline_traced <- function(x, ...) lapply(unclass(x), function(item) traced(list(item)))
