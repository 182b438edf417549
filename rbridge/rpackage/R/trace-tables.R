# Tables in a function that is traced: approxfun(), stepfun() and approx(). One that is read at the time t
# becomes an input, whose bends the knots respect. At any other argument it is written out, piece by piece.

# A table that holds its end values gets a point this many times its length away, beyond any forecast.
far_lengths <- 1e6

is_table <- function(f) stats::is.stepfun(f) || identical(body(f), body(stats::approxfun(0:1, 0:1)))

table_functions <- function(tape) {
  list(
    approxfun = function(...) recorded_table(stats::approxfun(...), "forcing", tape),
    stepfun = function(...) recorded_table(stats::stepfun(...), "forcing", tape),
    approx = function(x, y = NULL, xout, ...) {
      if (missing(xout)) return(stats::approx(x, y, ...))
      list(x = xout, y = recorded_table(stats::approxfun(x, y, ...), "forcing", tape)(xout))
    }
  )
}

recorded_table <- function(f, name, tape) {
  force(f)
  function(v) {
    if (!is_traced(v)) return(f(v))
    table <- read_table(f)
    traced(nodes(lapply(unname(as.list(v)), function(at) {
      call <- nodes(at)[[1]]$call
      if ("t" %in% all.vars(call)) tape$span <- c(max(tape$span[1], table$x[1]), min(tape$span[2], max(table$x)))
      value <- if (identical(call, quote(t))) table_input(table, name, tape) else written_out(table, at)
      with_end_jumps(table, at, value)
    })))
  }
}

# `y` is the value at each `x`, or for steps just after it. `outside` is NA where the table is undefined.
read_table <- function(f) {
  x <- environment(f)$x
  far <- range(x) + c(-1, 1) * far_lengths * max(diff(range(x)), abs(x), 1)
  is_step <- stats::is.stepfun(f) || environment(f)$method %in% c(2, "constant")
  outside <- f(far)
  y <- if (is_step) c(f((x[-1] + x[-length(x)]) / 2), if (is.na(outside[2])) f(max(x)) else outside[2]) else f(x)
  if (!all(is.finite(c(x, y)))) give_up("a table has missing values")
  list(x = x, y = y, is_step = is_step, far = far, outside = outside)
}

table_input <- function(table, name, tape) {
  held <- !is.na(table$outside) & c(TRUE, !table$is_step)
  ends <- if (table$is_step) table$outside else table$y[c(1, length(table$y))]
  series <- list(
    times = c(table$far[1][held[1]], table$x, table$far[2][held[2]]),
    values = c(ends[1][held[1]], table$y, ends[2][held[2]]), kind = if (table$is_step) "step" else "linear"
  )
  label <- names(Filter(function(other) identical(other, series), tape$tables))
  if (!length(label)) {
    label <- utils::tail(make.names(c(tape$taken, name), unique = TRUE), 1)
    tape$taken <- c(tape$taken, label)
    tape$tables[[label]] <- series
  }
  traced(list(node(as.name(label))))
}

written_out <- function(table, at) {
  x <- table$x
  last <- length(x)
  first <- if (table$is_step && !is.na(table$outside[1])) table$outside[1] else table$y[1]
  sizes <- if (table$is_step) diff(c(first, table$y)) else diff(table$y) / diff(x)
  pieces <- if (table$is_step) at >= x else record("min", record("max", at, x[-last]), x[-1]) - x[-last]
  fold(list(first, (sizes * pieces)[sizes != 0]), "+")
}

# yleft and yright may differ from the values at the ends.
with_end_jumps <- function(table, at, value) {
  if (table$is_step) return(value)
  last <- length(table$x)
  if (isTRUE(table$outside[1] != table$y[1])) value <- record("ifelse", at < table$x[1], table$outside[1], value)
  if (isTRUE(table$outside[2] != table$y[last])) value <- record("ifelse", at > table$x[last], table$outside[2], value)
  value
}
