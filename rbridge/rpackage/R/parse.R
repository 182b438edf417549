# Equation text to an R call, by the grammar of Python's qlpspline.ODE. R's own parser will not do:
# `function`, `in` and `NA` are ordinary names here. Nothing is evaluated.

max_characters <- 100000
max_nesting <- 100

# From loosest to tightest. `!` binds between `&` and the comparisons, and a sign just below `^`.
binding <- c(
  "|" = 1, "&" = 2, "<" = 4, "<=" = 4, ">" = 4, ">=" = 4, "==" = 4, "!=" = 4,
  "+" = 5, "-" = 5, "*" = 6, "/" = 6, "%" = 6, "%%" = 6.5, "%/%" = 6.5, "^" = 8
)

tokenise <- function(text) {
  letter <- "(?![\u00b2\u00b3\u00b9\u00bc-\u00be\u2070-\u207f\u2150-\u215f])[\\p{L}\\p{Nl}\\p{No}_]"
  number <- "(?:[0-9]+\\.?[0-9]*|\\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?"
  name <- paste0("(?:\\.?", letter, "(?:", letter, "|[\\p{Nd}.\u0300-\u036f])*|`[^`]+`)")
  pattern <- paste(number, name, "\\*\\*|%/?%|&&|\\|\\||[<>=!]=|[^\\s\\p{Z}]", sep = "|")
  text <- gsub("\u2212", "-", enc2utf8(text), fixed = TRUE)
  words <- regmatches(text, gregexpr(pattern, text, perl = TRUE))[[1]]
  respelt <- match(words, c("**", "&&", "||", "\u00d7", "\u00b7", "\u22c5", "\u2264", "\u2265"))
  kinds <- ifelse(is.na(respelt), words, c("^", "&", "|", "*", "*", "*", "<=", ">=")[respelt])
  kinds[grepl(paste0("^", name), words, perl = TRUE)] <- "name"
  kinds[grepl(paste0("^", number), words, perl = TRUE)] <- "number"
  list(words = words, kinds = c(kinds, "end"))
}

parse_text <- function(text, where) {
  if (nchar(text) > max_characters) input_error(where, " is longer than 100,000 characters. Shorten it.")
  tokens <- tokenise(text)
  position <- 1

  upcoming <- function() tokens$kinds[position]
  take <- function(kind = upcoming()) {
    if (upcoming() != kind) {
      found <- if (upcoming() == "end") "end" else quoted(tokens$words[position])
      input_error(
        where, ": unexpected ", found, " in ", quoted(strtrim(text, 200)),
        ". Use numbers, names, operators, round brackets and functions, with * for every product."
      )
    }
    position <<- position + 1
    tokens$words[position - 1]
  }
  # Everything from here that binds at least as tightly as `lowest`.
  phrase <- function(lowest, depth) {
    if (depth > max_nesting) input_error(where, " is nested more than ", max_nesting, " deep. Simplify it.")
    left <- operand(depth + 1)
    compared <- NULL
    while (isTRUE(binding[upcoming()] >= lowest)) {
      operator <- upcoming()
      take()
      level <- binding[[operator]]
      right <- phrase(if (operator == "^") 7 else level + 0.5, depth + 1)
      # a < b < c means a < b and b < c.
      chained <- level == 4 && !is.null(compared)
      if (operator == "%") operator <- "%%"
      left <- if (chained) call("&", left, call(operator, compared, right)) else call(operator, left, right)
      compared <- if (level == 4) right
    }
    left
  }
  operand <- function(depth) {
    kind <- upcoming()
    if (kind == "number") return(as.numeric(sub("L", "", take(), fixed = TRUE)))
    if (kind %in% c("+", "-", "!")) return(call(take(), phrase(if (kind == "!") 3 else 7, depth)))
    if (kind == "(") return(as.call(c(as.name("("), arguments(depth))))
    name <- as.name(gsub("`", "", take("name"), fixed = TRUE))
    if (upcoming() == "(") as.call(c(name, arguments(depth))) else name
  }
  arguments <- function(depth) {
    found <- list()
    while (!length(found) || upcoming() == ",") {
      take()
      label <- if (identical(tokens$words[position + 0:1], c("base", "="))) c(take(), take())[1]
      found <- c(found, stats::setNames(list(phrase(1, depth)), label))
    }
    take(")")
    found
  }

  tree <- phrase(1, 0)
  take("end")
  tree
}
