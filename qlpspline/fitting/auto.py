"""method="auto", and the same fit again from a finished one."""

from dataclasses import replace

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.grid import Grid
from qlpspline.core.linearisation import Point
from qlpspline.core.problem import Problem

from .algorithm import Scheme, iterate
from .descent import Descent, comply, relax
from .estimate import Compliance, Estimate, FitError, Options, Trace
from .finish import any_step, finish, with_runaways
from .finite import fit_finite
from .scales import ceiling, saturation
from .search import TOL, best_path
from .stages import settle
from .starts import Starts


def fit_auto(starts: Starts, options: Options) -> Estimate:
    path = best_path(starts, options)
    in_limit = options.basis is None and _is_unlimited(options.compliance, path.end)
    return with_runaways(finish(path) if in_limit else fit_finite(path, options), starts)


def _is_unlimited(choice: Compliance, end: Descent) -> bool:
    """Once the knots are fine enough, Schall's rule raises γ without limit; and a vast γ is as good."""
    if choice.is_default:
        return True
    highest = np.minimum(ceiling(end.point, end.weights), saturation(end.point.grid.problem, end.weights))
    return bool(((choice.values >= highest) | (choice.selected & (choice.rule == "schall"))).all())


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
