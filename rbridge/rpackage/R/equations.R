# Formulas and strings to checked calls in the symbols t, x1, x2, ..., p1, p2, ... and u1, u2, ...
# The user's names never reach the evaluator, so none can be taken for an R object.

is_two_sided <- function(x) inherits(x, "formula") && length(x) == 3

# A named list with each state's right-hand side: a call, a number or one string.
right_sides <- function(equations) {
  if (inherits(equations, "formula")) equations <- list(equations)
  if (!(is.list(equations) || is.character(equations)) || !length(equations)) {
    input_error("equations must be a list of formulas, named strings, or a function(t, state, parms).")
  }
  equations <- as.list(equations)
  states <- if (is.null(names(equations))) character(length(equations)) else names(equations)
  for (i in seq_along(equations)) {
    if (is_two_sided(equations[[i]]) && is.name(equations[[i]][[2]])) {
      states[i] <- as.character(equations[[i]][[2]])
    } else if (is_two_sided(equations[[i]]) || !nzchar(states[i])) {
      input_error("Equation ", i, " does not name its state. Write x ~ -k * x, or x = \"-k * x\".")
    }
  }
  if (anyDuplicated(states)) {
    input_error("The state ", quoted(states[anyDuplicated(states)]), " has two equations. Keep one.")
  }
  if ("t" %in% states) input_error("'t' is time, and cannot be a state. Rename the state.")
  sides <- Map(function(equation, state) {
    where <- paste("The equation for", quoted(state))
    if (inherits(equation, "formula")) return(equation[[length(equation)]])
    if (is.numeric(equation) && length(equation) == 1) return(equation)
    if (!is.character(equation) || length(equation) != 1 || is.na(equation)) {
      input_error(where, " must be a formula or one string.")
    }
    equation
  }, equations, states)
  stats::setNames(sides, states)
}

# A named list of unchecked calls, one for each state.
equation_trees <- function(equations) {
  sides <- right_sides(equations)
  Map(function(side, state) {
    if (is.character(side)) parse_text(side, paste("The equation for", quoted(state))) else side
  }, sides, names(sides))
}

# The checked calls, and the names of the states and of the parameters: `params`, then the others
# in order of appearance.
read_equations <- function(equations, params = NULL, inputs = NULL) {
  trees <- equation_trees(equations)
  translate_trees(trees, paste0("The equation for '", names(trees), "'"), names(trees), params, inputs)
}

translate_trees <- function(trees, where, states, params, inputs = NULL, constants = NULL) {
  symbol <- function(name) {
    if (name == "t") return(quote(t))
    if (name %in% names(constants)) return(constants[[name]])
    if (name %in% states) return(as.name(paste0("x", match(name, states))))
    if (name %in% inputs && !name %in% params) return(as.name(paste0("u", match(name, inputs))))
    if (name == "pi" && !"pi" %in% params) return(pi)
    params <<- union(params, name)
    as.name(paste0("p", match(name, params)))
  }
  translate <- function(node, where) {
    if (is.numeric(node) && length(node) == 1 && is.finite(node)) return(as.double(node))
    if (is.name(node) && nzchar(as.character(node))) return(symbol(as.character(node)))
    if (!is.call(node) || !is.name(node[[1]])) {
      input_error(where, ": ", quoted(deparse(node, nlines = 1)), " is not a number, name or function call.")
    }
    allowed_call(as.character(node[[1]]), lapply(as.list(node)[-1], translate, where), where)
  }
  calls <- Map(translate, trees, where)
  list(calls = unname(calls), states = states, params = as.character(params))
}
