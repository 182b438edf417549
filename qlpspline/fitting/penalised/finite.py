"""Fits at a finite compliance: the default method's way to them, and their checks.

The curves then solve x′ = f + d for a departure d, which is only seen at the quadrature's nodes. So twice the
knots must leave the fit where it is, and an integrator that is given d must follow the curves.
"""

from dataclasses import replace

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import fits, require_room
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.mesh import at_observations, moved
from qlpspline.core.collocation.noise import POOR, unexplained
from qlpspline.core.collocation.scales import ceiling, compliance_at
from qlpspline.core.collocation.step import Weights
from qlpspline.fitting.accuracy.switches import meets_moving_jump
from qlpspline.fitting.accuracy.verification import follows_departure, meets_conditions
from qlpspline.fitting.initialise.continuation import Continuation, relax_curves
from qlpspline.fitting.initialise.starts import Starts
from qlpspline.fitting.multistart.search import MOST_ITERATIONS
from qlpspline.fitting.objectives.imposed import unfinished
from qlpspline.fitting.options import Compliance, Options
from qlpspline.fitting.result import Estimate, FitError
from qlpspline.fitting.trace import Trace
from qlpspline.fitting.uncertainty.hessian import inverse_hessian, shift_in_errors

from .algorithm import TOL, Descent, Scheme, iterate

_ALLOWED_SHIFT, _AIMED_SHIFT = 0.1, 0.03
"""Of an estimate on twice the knots, in standard errors."""
_MOST_DATA_KNOTS = 5_000
"""With more observations than this, the kinks at single ones are too slight to need a knot."""
_MOST_HALVINGS = 4
"""Each cuts the error by 2 to the power of the degree. If four do not help, the curves are not smooth."""
_CHECK_TOL, _CHECK_ITERATIONS = 1e-3, 30
"""For the fit on twice the knots, which starts next to its optimum and need only show a shift."""
_ROUGH_SHARE, _ROUGH_MOVES = 1e-3, 20
"""The curves are first brought to their new knots and γ with θ held, since Algorithm 1 has no safeguard."""
_NEARLY_HELD = 10.0
"""The span, in lengths of the domain, at which a γ that is to be selected starts."""


def _on_halved_knots(descent: Descent, scheme: Scheme) -> tuple[Descent, float]:
    """The fit at the same γ with twice the knots, and how far that moves θ in standard errors."""
    assert descent.step is not None
    point = moved(descent.point, descent.point.grid.basis.halved())
    held = replace(scheme, compliance=Compliance(descent.weights.compliance), tol=max(scheme.tol, _CHECK_TOL))
    finer = (
        iterate(point, descent.weights, held, Trace(_CHECK_ITERATIONS))
        if point.defined
        else Descent(point, descent.weights)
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
    return max(
        shift_in_errors(better.point.theta - descent.point.theta, inverse_hessian(better.step)), float(gap)
    )


def _estimate(descent: Descent, trace: Trace, failure: str, shift: float) -> Estimate:
    if descent.step is None:
        if (estimate := unfinished(descent.point, descent.weights, trace)) is None:
            raise FitError
        return estimate
    failure = failure if meets_conditions(descent.step) else "conditions"
    return Estimate.at(descent.step, failure=failure, shift=shift, records=trace.records)


def checked(descent: Descent, trace: Trace, scheme: Scheme, allowed_shift: float) -> Estimate:
    """The estimate on the user's knots, which are too coarse if more of them would move it."""
    shift = _on_halved_knots(descent, scheme)[1] if descent.converged else 0.0
    return _estimate(descent, trace, "coarse" if shift > allowed_shift else "", shift)


def fit_finite(found: Estimate, starts: Starts, options: Options) -> Estimate:
    """Go on from what the search `found`; if that does not work, from curves that follow the data."""
    scheme = Scheme(options.compliance, options.tol or TOL, corrected=True)
    solved = found.weights.limit and found.failure != "iteration"
    end = Descent(found.step.point, found.weights, found.step if solved else None)
    trace = Trace(0, options.observer)
    trace.records += found.records

    def first_stage() -> Descent:
        stage = next(iter(Continuation(starts, starts.first, found.basis, Trace(MOST_ITERATIONS))), None)
        return end if stage is None else Descent(stage.point, stage.weights)

    # Where no solution comes near the data, the best of them says little about where a looser curve belongs.
    loose = not options.compliance.is_default and unexplained(found.step) > POOR
    sources = [lambda: end, first_stage]
    for source in sources if solved and not loose else reversed(sources):
        origin, trace.budget = source(), len(trace.records) + (options.maxiter or MOST_ITERATIONS)
        descent = _from(origin, end if solved else origin, scheme, options, trace)
        if descent.converged:
            break
    if options.basis is None:
        estimate = _refined(descent, trace, scheme)
        # A solution that has passed its check has shown any jump to be harmless.
        if found.failure and not estimate.failure and meets_moving_jump(estimate.step):
            return estimate.amended(failure="switch")
        return estimate
    if not (options.compliance.is_default and solved and descent.converged):
        return checked(descent, trace, scheme, _ALLOWED_SHIFT)
    shift = _distance(descent, end)
    return _estimate(descent, trace, "coarse" if shift > _ALLOWED_SHIFT else "", shift)


def _from(origin: Descent, finest: Descent, scheme: Scheme, options: Options, trace: Trace) -> Descent:
    problem, basis = origin.point.grid.problem, options.basis
    if basis is None:
        # At a finite γ the curves have a kink at each observation.
        old = finest.point.grid.basis
        basis = at_observations(problem, old, old.degree, len(problem.times) // _MOST_DATA_KNOTS + 1)
    require_room(problem, basis, banded=True)
    point = moved(origin.point, basis)
    weights = replace(origin.weights, limit=False, conditions_as_data=True)
    weights = replace(weights, compliance=_first_compliance(point, weights, options.compliance))
    if not point.defined:
        return Descent(origin.point, origin.weights)
    # An equation that is to be imposed is first nearly held.
    stand_in = np.where(np.isinf(weights.compliance), _nearly_held(point, weights), weights.compliance)
    point = relax_curves(point, replace(weights, compliance=stand_in), trace, _ROUGH_SHARE, _ROUGH_MOVES)
    if scheme.compliance.is_default:
        scheme = replace(scheme, compliance=Compliance(weights.compliance))
    return iterate(point, weights, scheme, trace)


def _nearly_held(point: Point, weights: Weights) -> Array:
    problem = point.grid.problem
    return compliance_at(problem, _NEARLY_HELD * problem.duration, weights.precision, weights.state_scale)


def _first_compliance(point: Point, weights: Weights, choice: Compliance) -> Array:
    """By default, the γ that brings given knots nearest to the ODE's own solution.

    At Schall's γ the knots begin to bias the fit, and far below it the curves begin to leave the ODE.
    Their geometric mean is clear of both.
    """
    problem, loose = point.grid.problem, _nearly_held(point, weights)
    if choice.is_default:
        schall = (problem.n_free_initial + problem.n_exact) / (loose @ point.penalties() + 1e-300)
        loose = loose * min(schall, np.sqrt(schall))
    return np.where(choice.selected, np.minimum(loose, ceiling(point, weights)), choice.values)


def _refined(descent: Descent, trace: Trace, scheme: Scheme) -> Estimate:
    failure, shift = "", 0.0
    for _ in range(_MOST_HALVINGS):
        if descent.step is None or not fits(descent.point.grid.problem, descent.point.grid.basis):
            break
        finer, shift = _on_halved_knots(descent, scheme)
        followed = follows_departure(descent.step)
        failure = "knots" if shift > _ALLOWED_SHIFT else "" if followed else "integration"
        if (followed and shift < _AIMED_SHIFT) or not finer.converged:
            break
        descent = iterate(finer.point, finer.weights, scheme, trace)
    return _estimate(descent, trace, failure, shift)
