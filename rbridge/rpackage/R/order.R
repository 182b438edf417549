# The order in which a function takes its states and parameters, and returns its derivatives, as far as
# its own code tells. The order of the data's columns, or of start_params and fixed, is only a guess at it.

# Irregular values near one. The time is among the data's, where a table that the function reads is defined.
probe_point <- function(states, params, times) {
  near_one <- function(names) stats::setNames(0.5 + (seq_along(names) * sqrt(2)) %% 1, names)
  middle <- if (is.numeric(times)) stats::median(times, na.rm = TRUE) else NA
  list(t = if (is.finite(middle)) as.double(middle) else 0.5, y = near_one(states), p = near_one(params))
}

# The derivatives at the probe, or NULL. The function may expect `parms` to be a list.
probed <- function(f, probe, more = attr(f, "more")) {
  out <- attempt(call_once(f, probe$t, probe$y, probe$p, more))
  if (is.null(out)) out <- attempt(call_once(f, probe$t, probe$y, as.list(probe$p), more))
  if (is.list(out) && length(out)) out[[1]] else out
}

# Whether the result changes when the first `count` of `parms` are moved along with their names.
reads_by_position <- function(f, probe, count) {
  before <- probed(f, probe)
  probe$p <- probe$p[c(seq_len(count)[-1], 1, seq_along(probe$p)[-seq_len(count)])]
  !isTRUE(all.equal(before, probed(f, probe), check.attributes = FALSE))
}

# The positions that lines such as `k <- p[2]` give to some of `names`, where p is the argument `which`.
assigned_places <- function(f, which, names) {
  argument <- names(formals(f))[which]
  calls_to <- function(node, heads) is.call(node) && is.name(node[[1]]) && as.character(node[[1]]) %in% heads
  walk <- function(node) {
    if (calls_to(node, c("<-", "=")) && is.name(node[[2]]) && calls_to(node[[3]], c("[", "[["))) {
      parts <- as.list(node[[3]])
      if (identical(parts[[2]], as.name(argument)) && is.numeric(parts[[length(parts)]])) {
        return(stats::setNames(parts[[length(parts)]], as.character(node[[2]])))
      }
    }
    if (calls_to(node, c("{", "with"))) unlist(lapply(unname(as.list(node)[-1]), walk))
  }
  places <- if (!is.na(argument)) walk(body(f))
  places <- places[names(places) %in% names]
  if (!anyDuplicated(places) && !anyDuplicated(names(places)) && all(places %in% seq_along(names))) places
}

in_places <- function(names, places) {
  if (!length(places)) return(names)
  names[-places] <- setdiff(names, names(places))
  replace(names, places, names(places))
}

# The state that each label is the derivative of, as in dx, dx.dt or xdot; or NA.
derivative_of <- function(labels, states) {
  spellings <- c("d%s", "d%sdt", "d%s.dt", "d%s_dt", "d%s/dt", "d.%s", "d_%s", "%sdot", "%s.dot", "%s_dot", "%s'")
  rep(states, each = length(spellings))[match(labels, outer(spellings, states, sprintf))]
}

# The states in the order of the result, where the function names them there; or NULL.
#
# A name counts only if the code states it. In c(y["v"], -y["x"]) the names come from y, and say nothing of
# whose derivative each is. So y goes in marked, and whatever gets its names from it stays marked.
returned_states <- function(f, probe, strict) {
  states <- names(probe$y)
  if (length(states) == 1) return(NULL)
  more <- attr(f, "more")
  binders <- lapply(c(c = "c", cbind = "cbind", rbind = "rbind"), naming_binder, states)
  probe$y <- borrowed(probe$y)
  out <- probed(in_scope(f, binders), probe, more)
  if (inherits(out, "qlpspline_borrowed")) return(NULL)
  labels <- if (!is.matrix(out)) names(out) else if (is.null(more) && ncol(out) == 1) rownames(out) else colnames(out)
  if (length(labels) != length(states)) return(NULL)
  named <- if (setequal(labels, states)) labels else derivative_of(labels, states)
  if (setequal(named, states)) return(named)
  misplaced <- labels %in% states & labels != states
  if (strict && any(misplaced) && !anyDuplicated(labels[misplaced])) {
    input_error(
      "The function returns ", quoted(labels[misplaced][1]), " in another place than it has among the columns ",
      toString(states), ". Name every derivative after its state, or give the order in states."
    )
  }
  NULL
}

# c(), cbind() or rbind(), whose result is marked unless each argument has a tag, or is a variable like dx.
naming_binder <- function(name, states) {
  function(...) {
    parts <- lapply(list(...), unborrowed)
    out <- do.call(get(name, baseenv()), parts)
    if (!is.numeric(out)) return(out)
    written <- as.list(substitute(list(...)))[-1]
    labels <- derivative_of(vapply(written, function(part) if (is.name(part)) as.character(part) else "", ""), states)
    tagged <- nzchar(names(written))
    labels[tagged] <- names(written)[tagged]
    if (name == "c" && length(out) == length(parts) && !all(is.na(labels))) {
      return(stats::setNames(out, ifelse(is.na(labels), "", labels)))
    }
    if (name == "c" || anyNA(labels)) borrowed(out) else do.call(get(name, baseenv()), stats::setNames(parts, labels))
  }
}

borrowed <- function(x) structure(x, class = "qlpspline_borrowed")

unborrowed <- function(x) if (inherits(x, "qlpspline_borrowed")) unclass(x) else x

#' @export
`[.qlpspline_borrowed` <- function(x, ...) {
  out <- unclass(x)[...]
  if (length(out) == 1) unname(out) else borrowed(out)
}

#' @export
c.qlpspline_borrowed <- function(...) borrowed(do.call(c, lapply(list(...), unborrowed)))

#' @export
`names<-.qlpspline_borrowed` <- function(x, value) stats::setNames(unclass(x), value)
