"""Fits at a finite compliance: the check on their knots, and the default method's way to them."""

from dataclasses import replace

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.linearisation import Point
from qlpspline.core.step import Weights

from .algorithm import TOL, Scheme, iterate
from .descent import Descent, relax
from .estimate import Compliance, Estimate, Options, Trace, shift_in_errors
from .finish import any_step, meets_conditions
from .mesh import from_edges, moved
from .scales import ceiling, compliance_at
from .stages import MOST_COEFFICIENTS, Path

_ALLOWED_SHIFT = 0.1
_MOST_DATA_KNOTS = 5_000


def _on_halved_knots(descent: Descent, scheme: Scheme) -> tuple[Descent, float]:
    """The fit at the same γ with twice the knots, and how far that moves θ in standard errors."""
    assert descent.step is not None
    point = moved(descent.point, descent.point.grid.basis.halved())
    held = replace(scheme, compliance=Compliance(descent.weights.compliance), tol=max(scheme.tol, 1e-3))
    finer = (
        iterate(point, descent.weights, held, Trace(30)) if point.defined else Descent(point, descent.weights)
    )
    if finer.step is None:
        return finer, np.inf
    return finer, _distance(descent, finer)


def _distance(descent: Descent, better: Descent) -> float:
    """In standard errors of θ; or, where it is larger, the curves' mean gap in units of σ."""
    assert better.step is not None
    one, other = (end.point.grid.by_row(end.point.data.residual) for end in (descent, better))
    problem = descent.point.grid.problem
    gap = np.sqrt(((one - other) ** 2 * problem.weights).sum(0) @ better.weights.precision / problem.nobs)
    return max(shift_in_errors(better.point.theta - descent.point.theta, better.step), float(gap))


def _estimate(descent: Descent, trace: Trace, failure: str, shift: float) -> Estimate:
    step = descent.step or any_step(descent)
    if not descent.settled:
        failure = "iteration"
    elif not meets_conditions(step):
        failure = "conditions"
    return Estimate.at(step, failure=failure, shift=shift, records=trace.records)


def checked(descent: Descent, trace: Trace, scheme: Scheme, allowed_shift: float) -> Estimate:
    """The estimate on the user's knots, which are too coarse if more of them would move it."""
    shift = _on_halved_knots(descent, scheme)[1] if descent.settled else 0.0
    return _estimate(descent, trace, "coarse" if shift > allowed_shift else "", shift)


def fit_finite(path: Path, options: Options) -> Estimate:
    """Go on from the fit that obeys the ODE; if that does not work, from the path's first stage."""
    scheme = Scheme(options.compliance, options.tol or TOL, corrected=True)
    trace = path.trace
    for origin in (path.end, path.early) if path.end.settled else (path.early, path.end):
        trace.budget = len(trace.records) + (options.maxiter or 300)
        descent = _from(origin, path.end if path.end.settled else origin, scheme, options, trace)
        if descent.settled:
            break
    if options.basis is None:
        return _refined(descent, trace, scheme)
    if not (options.compliance.is_default and path.end.settled and descent.settled):
        return checked(descent, trace, scheme, _ALLOWED_SHIFT)
    shift = _distance(descent, path.end)
    return _estimate(descent, trace, "coarse" if shift > _ALLOWED_SHIFT else "", shift)


def _from(origin: Descent, finest: Descent, scheme: Scheme, options: Options, trace: Trace) -> Descent:
    problem, basis = origin.point.grid.problem, options.basis
    if basis is None:
        # At a finite γ the curves have a kink at each observation.
        old, stride = finest.point.grid.basis, len(problem.times) // _MOST_DATA_KNOTS + 1
        basis = from_edges(problem, problem.times[::stride], problem.group[::stride], old.degree)
        holder = basis.locate(old.left, old.group)
        apart = np.minimum(old.left - basis.left[holder], basis.right[holder] - old.left) > 0.2 * old.width
        times, group = np.append(basis.left, old.left[apart]), np.append(basis.group, old.group[apart])
        basis = from_edges(problem, times, group, old.degree)
    point = moved(origin.point, basis)
    weights = replace(origin.weights, limit=False, conditions_as_data=True)
    weights = replace(weights, compliance=_first_compliance(point, weights, options.compliance))
    if not point.defined:
        return Descent(origin.point, origin.weights)
    point = relax(point, weights, trace, lambda theta: (theta, theta), 20, 1e-3).point
    if scheme.compliance.is_default:
        scheme = replace(scheme, compliance=Compliance(weights.compliance))
    return iterate(point, weights, scheme, trace)


def _first_compliance(point: Point, weights: Weights, choice: Compliance) -> Array:
    """By default, the γ that brings given knots nearest to the ODE's own solution.

    At Schall's γ the knots begin to bias the fit, and far below it the curves begin to leave the ODE.
    Their geometric mean is clear of both.
    """
    problem = point.grid.problem
    loose = compliance_at(problem, 10 * problem.duration, weights.precision, weights.state_scale)
    if choice.is_default:
        schall = (problem.n_free_initial + problem.n_exact) / (loose @ point.penalties() + 1e-300)
        loose = loose * min(schall, np.sqrt(schall))
    return np.where(choice.selected, np.minimum(loose, ceiling(point, weights)), choice.values)


def _refined(descent: Descent, trace: Trace, scheme: Scheme) -> Estimate:
    shift = 0.0
    for _ in range(4):
        if not descent.settled or 2 * descent.point.coefs.size > MOST_COEFFICIENTS:
            break
        finer, shift = _on_halved_knots(descent, scheme)
        if shift < _ALLOWED_SHIFT / 3 or not finer.settled:
            break
        descent = iterate(finer.point, finer.weights, scheme, trace)
    return _estimate(descent, trace, "knots" if shift > _ALLOWED_SHIFT else "", shift)
