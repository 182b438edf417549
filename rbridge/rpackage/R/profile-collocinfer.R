# The same problem, handed to CollocInfer::Profile.LS().

profile_with_collocinfer <- function(study, start, compliance, maxiter) {
  problem <- study$problems[[1]]
  estimated <- study$estimated
  beyond <- c(
    "groups" = length(study$problems) > 1, "inputs" = !is.null(problem$node_inputs),
    "initial values or conditions" = !is.null(problem$constraints) || any(problem$soft),
    "observe or transform" = length(problem$indirect) > 0,
    "weights or unequal noise" = any(problem$weights[problem$measured] != 1)
  )
  if (any(beyond)) {
    input_error("engine = \"CollocInfer\" takes no ", names(which(beyond))[1], ". Use engine = \"qlpspline\".")
  }
  # It is looked up when asked for, so that this package installs and checks without it.
  engine <- "CollocInfer"
  if (!requireNamespace(engine, quietly = TRUE)) {
    input_error(
      "engine = \"CollocInfer\" needs that package. Run install.packages(\"CollocInfer\"), or use ",
      "engine = \"qlpspline\"."
    )
  }
  # It keeps its state in files in the working directory.
  directory <- tempfile("collocinfer")
  dir.create(directory)
  previous <- setwd(directory)
  on.exit({
    setwd(previous)
    unlink(directory, recursive = TRUE)
  })
  states <- problem$model$states
  # Given a basis object, it would ignore the quadrature weights. Sparse matrices make it far faster.
  basis <- list(
    bvals.obs = problem$at_data, bvals = problem$basis,
    dbvals = problem$slope, qpts = problem$nodes, qwts = problem$node_weights
  )
  # Its Hessian counts missing values and it ignores `weights`, so they get a slope of zero instead.
  measured <- getExportedValue(engine, "make.id")()
  slopes <- measured$dfdx
  measured$dfdx <- function(...) slopes(...) * c(problem$present)
  utils::capture.output(fit <- suppressWarnings(getExportedValue(engine, "Profile.LS")(
    collocinfer_functions(problem$model), problem$y, problem$times, own_parameters(study, start$theta, 1),
    coefs = structure(start$coefs[[1]], dimnames = list(NULL, states)), basisvals = basis,
    lambda = unname(compliance), active = estimated, names = states, likfn = measured,
    control.out = list(trace = FALSE, printEval = FALSE, tol = 1e-6, maxiter = maxiter)
  )))
  coefs <- matrix(fit$coefs, ncol = length(states))
  jacobian <- matrix(fit$outer.result$m$gradient(), ncol = length(estimated))
  # Its own offset, from nls(), can be infinite at the optimum of a one-parameter fit.
  offset <- linearise(jacobian, c(fit$outer.result$m$resid()), problem$y)$offset
  list(
    theta = stats::setNames(fit$pars[estimated], names(start$theta)), coefs = list(coefs), jacobian = jacobian,
    n_iter = fit$outer.result$convInfo$finIter, converged = isTRUE(offset <= acceptable_offset)
  )
}

collocinfer_functions <- function(model) {
  x <- seq_along(model$states)
  p <- length(x) + seq_along(model$params)
  last <- NULL
  # It asks for each derivative in turn at the same point.
  jet <- function(times, states, pars) {
    if (!identical(last$at, list(states, pars))) {
      last <<- c(model$jet(times, states, pars), list(at = list(states, pars)))
    }
    last
  }
  list(
    fn = function(times, states, pars, more) model$values(times, states, pars),
    dfdx = function(times, states, pars, more) jet(times, states, pars)$first[, , x, drop = FALSE],
    dfdp = function(times, states, pars, more) jet(times, states, pars)$first[, , p, drop = FALSE],
    d2fdx2 = function(times, states, pars, more) jet(times, states, pars)$second[, , , x, drop = FALSE],
    d2fdxdp = function(times, states, pars, more) jet(times, states, pars)$second[, , , p, drop = FALSE]
  )
}
