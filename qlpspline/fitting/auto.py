"""method="auto", and the same fit again from a finished one."""

from dataclasses import replace

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.grid import Grid
from qlpspline.core.linearisation import Point
from qlpspline.core.problem import Problem

from .algorithm import Scheme, iterate
from .descent import comply, relax
from .estimate import Compliance, Estimate, FitError, Options, Trace
from .finish import any_step, finish
from .finite import fit_finite
from .scales import ceiling, saturation
from .search import TOL, best_path
from .stages import settle
from .starts import Starts


def fit_auto(starts: Starts, options: Options) -> Estimate:
    path = best_path(starts, options)
    choice, end = options.compliance, path.end
    if options.basis is None:
        # Once the knots are fine enough, Schall's rule raises γ without limit.
        if choice.is_default:
            return finish(path, options.tol or TOL)
        highest = np.minimum(ceiling(end.point, end.weights), saturation(starts.problem, end.weights))
        if ((choice.values >= highest) | (choice.selected & (choice.rule == "schall"))).all():
            return finish(path, options.tol or TOL)
    return fit_finite(path, options)


def refit(
    estimate: Estimate, problem: Problem, theta: Array | None = None, corrected: bool = True
) -> Estimate:
    """The fit of a problem with other values or bounds, from an estimate and at its compliance.

    The knots are refined as needed, but the result is not checked against an integrator.
    Raises FitError where the model is undefined at the start.
    """
    theta = np.clip(estimate.theta if theta is None else theta, problem.low, problem.high)
    basis, weights, trace = estimate.basis, estimate.weights, Trace(200)
    point = Point(Grid(problem, basis, basis.jointed), estimate.coefs.copy(), theta)
    if not point.defined:
        raise FitError
    if not weights.limit:
        descent = iterate(point, weights, Scheme(Compliance(weights.compliance), corrected=corrected), trace)
    else:
        descent = comply(point, weights, trace, 20, TOL)
        if not descent.settled:
            for factor in (0.03, 1.0, 30.0):
                eased = replace(weights, limit=False, compliance=factor * weights.compliance)
                point = relax(point, eased, trace, lambda _: (problem.low, problem.high), 10, 0.01).point
            descent = comply(point, weights, trace, 60, TOL)
        if descent.settled:
            descent = settle(descent, trace, TOL)
    failure = "" if descent.settled else "iteration"
    return Estimate.at(descent.step or any_step(descent), failure=failure, records=trace.records)
