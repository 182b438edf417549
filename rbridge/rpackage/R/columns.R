# Vectors whose storage is not their value, as plain vectors.

# An integer64 keeps its bits in a double, and only with bit64 loaded does as.double() know it.
plain_numbers <- function(x) {
  if (inherits(x, "integer64")) {
    words <- integer64_words(x)
    return(shaped_like(words$high * 2^32 + words$low, x))
  }
  if (!length(setdiff(oldClass(x), "AsIs")) || !is.numeric(x)) return(x)
  # By the class's own methods, which may also declare some values missing.
  values <- replace(as.double(x), is.na(x), NA)
  if (length(values) == length(unclass(x))) shaped_like(values, x) else values
}

# The value is high * 2^32 + low.
integer64_words <- function(x) {
  attributes(x) <- NULL
  halves <- readBin(writeBin(x, raw(), endian = "little"), "integer", 4 * length(x), 2, FALSE, "little")
  words <- matrix(halves[c(TRUE, FALSE)] + 2^16 * halves[c(FALSE, TRUE)], 2)
  high <- words[2, ] - 2^32 * (words[2, ] >= 2^31)
  list(high = replace(high, high == -2^31 & words[1, ] == 0, NA), low = words[1, ])
}

# Labels need every digit, and a double has only 15 or 16.
plain_labels <- function(x) {
  if (!inherits(x, "integer64") || !any(abs(plain_numbers(x)) >= 2^53, na.rm = TRUE)) return(plain_numbers(x))
  words <- integer64_words(x)
  sign <- ifelse(words$high < 0, -1, 1)
  units <- sign * (words$high * (2^32 %% 1e6) + words$low)
  millions <- sign * words$high * (2^32 %/% 1e6) + units %/% 1e6
  digits <- sub("^0+(.)", "\\1", sprintf("%.0f%06.0f", millions, units %% 1e6))
  ifelse(sign < 0, paste0("-", digits), digits)
}

# A data.table becomes a data frame, which a later := on the caller's own cannot change.
plain_columns <- function(data, group = NULL) {
  if (inherits(data, "data.table")) data <- list2DF(unserialize(serialize(as.list(data), NULL)))
  for (j in unname(which(vapply(data, inherits, NA, "integer64")))) {
    is_group <- length(group) && identical(j, find_column(group, names(data)))
    data[[j]] <- if (is_group) plain_labels(data[[j]]) else plain_numbers(data[[j]])
  }
  data
}
