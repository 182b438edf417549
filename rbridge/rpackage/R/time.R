# Python answers with instants in UTC and with seconds. These give times the user's own class.

# The names of the time and group columns, and an empty vector like the times.
time_labels <- function(table) {
  position <- time_column(table)
  list(time = table$time, group = table$group, like = if (!is.na(position)) table$data[[position]][0])
}

# Its position, or NA.
time_column <- function(table) {
  columns <- names(table$data)
  position <- c(match(table$time, columns), match(tolower(table$time), tolower(trimws(columns))))
  position[!is.na(position)][1]
}

# The zone in which R shows times such as `like`, and so that of times given as text or dates.
# NULL unless they are instants.
zone_of <- function(like) {
  if (!inherits(like, "POSIXt")) return(NULL)
  zone <- c(attr(like, "tzone"), "")[1]
  name <- if (nzchar(zone)) zone else Sys.getenv("TZ")
  if (!nzchar(name)) name <- suppressWarnings(Sys.timezone())
  # Python knows a zone by its name, or else by its offset.
  list(name = name, offset = sub("(..)$", ":\\1", format(Sys.time(), "%z", tz = zone)))
}

clock_of <- function(table) {
  zone <- zone_of(time_labels(table)$like)
  if (!is.null(zone)) list(column = time_column(table), zone = zone)
}

as_time <- function(times, like) {
  if (inherits(times, "POSIXct")) {
    if (inherits(like, "Date")) return(.Date(as.double(times) / 86400))
    if (inherits(like, "POSIXt")) attr(times, "tzone") <- attr(like, "tzone")[1]
  } else if (inherits(like, "difftime")) {
    units(times) <- units(like)
  }
  times
}

# A file does not say whether its times were of class Date.
as_saved_time <- function(times, zone) {
  if (!inherits(times, "POSIXct")) return(times)
  if (is.null(zone) && all(as.double(times) %% 86400 == 0, na.rm = TRUE)) return(as.Date(times))
  as_time(times, .POSIXct(numeric(), if (isTRUE(zone %in% OlsonNames())) zone else "UTC"))
}

# A data frame of the group, the time, any positions and the values, from curves_for_r() in Python.
curves_frame <- function(curves, labels) {
  place <- stats::setNames(list(as_time(curves$time, labels$like)), labels$time)
  if (!is.null(curves$group)) place <- c(stats::setNames(list(curves$group), labels$group), place)
  list2DF(c(given(curves["variable"]), place, curves[["places"]], curves$values))
}
