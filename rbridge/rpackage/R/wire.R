# R values to and from bytes. rbridge/_wire.py reads them, and lists what each type becomes.

encode <- function(value) serialize(to_wire(value), NULL, version = 2)

decode <- function(bytes) from_wire(unserialize(bytes))

# Reduces a value to vectors and lists, with only the attributes that Python understands.
to_wire <- function(x) {
  if (is.null(x)) return(NULL)
  if (is.function(x)) return(structure(keep(x), class = "qlpspline_function"))
  if (is.data.frame(x)) {
    return(structure(lapply(x, column_to_wire), class = "data.frame"))
  }
  if (is.factor(x)) return(structure(as.integer(x), levels = enc2utf8(levels(x)), class = "factor"))
  if (inherits(x, "Date")) return(structure(as.double(x), class = "Date"))
  if (inherits(x, "POSIXt")) return(structure(as.double(as.POSIXct(x)), class = "POSIXct"))
  if (inherits(x, "difftime")) return(structure(as.double(x, units = "secs"), class = "difftime"))
  x <- plain_numbers(x)
  if (!typeof(x) %in% c("logical", "integer", "double", "character", "list")) {
    input_error("An object of class ", quoted(class(x)[1]), " cannot be passed to Python.")
  }
  plain <- unclass(x)
  attributes(plain) <- NULL
  if (is.list(plain)) plain <- lapply(plain, to_wire)
  if (is.character(plain)) plain <- enc2utf8(plain)
  if (length(dim(x)) > 1 && !is.list(x)) {
    dim(plain) <- unname(dim(x))
  } else if (!is.null(names(x))) {
    # A dict would silently keep one of them.
    if (anyDuplicated(names(x))) {
      input_error("The name ", quoted(names(x)[anyDuplicated(names(x))]), " is used twice. Name each once.")
    }
    names(plain) <- enc2utf8(names(x))
  } else if (inherits(x, "AsIs")) {
    class(plain) <- "AsIs"
  }
  plain
}

column_to_wire <- function(column) {
  if (NCOL(column) != 1) input_error("A column of a data frame holds a matrix. Split it into columns.")
  if (is.matrix(column)) dim(column) <- NULL
  to_wire(I(unname(plain_numbers(column))))
}

from_wire <- function(x) {
  if (inherits(x, "qlpspline_function")) {
    handle <- unclass(x)
    return(function(...) py_call(handle, ...))
  }
  if (is.list(x) && !is.data.frame(x)) x[] <- lapply(x, from_wire)
  x
}
