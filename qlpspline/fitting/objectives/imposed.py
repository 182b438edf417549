"""From one start to a checked optimum.

A start first finds a solution of the ODE, by one of the `routes`. The trust region then moves from solution
to solution, and an optimum that may be the best is held against an integrator.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import fits
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.mesh import moved
from qlpspline.core.collocation.noise import deviance_at, estimate_precision
from qlpspline.core.collocation.step import Step, Weights
from qlpspline.core.splines.basis import Basis
from qlpspline.fitting.accuracy.switches import meets_moving_jump
from qlpspline.fitting.accuracy.verification import meets_conditions, verify
from qlpspline.fitting.initialise.continuation import Continuation
from qlpspline.fitting.initialise.dispersion import under
from qlpspline.fitting.initialise.routes import SLOW, by_continuation, solution_from, solution_near
from qlpspline.fitting.initialise.starts import Start, Starts
from qlpspline.fitting.optimise.coordinates import Coordinates
from qlpspline.fitting.optimise.kinks import pins
from qlpspline.fitting.optimise.polish import polished
from qlpspline.fitting.optimise.solutions import Solutions, corrected
from qlpspline.fitting.optimise.trust_region import FIRST_RADIUS, Iterate, minimise
from qlpspline.fitting.result import Estimate
from qlpspline.fitting.trace import Trace

SAME_VALUE = 0.2
"""Two optima whose −2 log-likelihoods differ by less are equally good: no test could tell them apart."""
_MOST_REFINEMENTS = 3
"""Each tightens the knots' tolerance ten to a hundred times, so more would pass the limit of rounding."""
_LEG = 30
"""Iterations between checks on the way. Most descents end sooner, and a check costs about two of them."""
_MOST_KINKS, _KINK_GAIN = 8, 1e-3
"""Met in one descent; and a gain on leaving one that is worth a thirtieth of a standard error."""
_OPTIMISM, _BEHIND = 1.5, 4.0
"""A start is dropped if this multiple of the promised gain would leave it two standard errors behind."""
_ROUGH_TOL = 0.1
"""For a stand-in, whose optimum is about a standard error from the true one anyway."""
_LENIENCE = 5.0
"""On the way the likelihood need only be right to about 1, which is this many times the final allowance."""


@dataclass(frozen=True, eq=False)
class Path:
    """Where a start ended. `value` is its criterion, and infinite unless the curves solve the ODE."""

    estimate: Estimate | None
    value: float
    deviance: float
    """Of its curves, whether or not they solve the ODE."""
    work: float
    allowance: float
    began_at: float = np.inf
    """The value of the start itself, where that was shot."""

    @property
    def interrupted(self) -> bool:
        return self.work >= self.allowance and not self.converged

    @property
    def converged(self) -> bool:
        return self.estimate is not None and not self.estimate.failure


class Goal(NamedTuple):
    """As for `Solutions`. A path that cannot beat its `rival` is given up early, and is not checked."""

    tol: float
    strictness: float
    rival: float


def follow(starts: Starts, start: Start, basis: Basis, trace: Trace, goal: Goal) -> Path:
    problem, sizes = starts.problem, starts.coordinates(start).sizes
    dimension = problem.n_free_initial + problem.layout.size
    solutions = Solutions(
        problem, Coordinates.by_factors(problem, sizes), trace, dimension, *goal, starts.least_scale
    )
    early = replace(solutions, coordinates=replace(solutions.coordinates, held=start.held))
    if starts.target.likelihood is not None:
        solutions = replace(solutions, problem=starts.target)
        early = replace(early, rival=np.inf, tol=_ROUGH_TOL)
    current = solution_from(early, basis, start.shots, starts.scale(start)) if start.shots else None
    began_at = current.value if current and len(start.shots) == 1 else np.inf
    current = current or by_continuation(Continuation(starts, start, basis, trace), early)
    if current is None:
        return _ended(None, np.inf, trace, goal)
    if not current.weights.limit:
        point = under(starts.target, current.point)
        return _ended(
            unfinished(point, current.weights, trace) if point.defined else None, np.inf, trace, goal
        )
    if starts.target.likelihood is not None:
        if (current := _under_likelihood(early, solutions, current, len(start.shots) != 1)) is None:
            return _ended(None, np.inf, trace, goal)
        early = replace(early, problem=starts.target)
        began_at = current.value if np.isfinite(began_at) else np.inf
    if start.held is not None:
        with trace.at_most(SLOW):
            current = descend(replace(early, rival=np.inf), current)[0].in_coordinates(solutions.coordinates)
        if problem.moves and _is_hopeless(solutions, current):
            return _ended(finished(solutions, current, False), current.value, trace, goal)
    estimate, current = _optimum(solutions, current)
    refuted = estimate is None or estimate.failure in ("integration", "conditions")
    return replace(_ended(estimate, np.inf if refuted else current.value, trace, goal), began_at=began_at)


def _under_likelihood(
    early: Solutions, solutions: Solutions, current: Iterate, is_rough: bool
) -> Iterate | None:
    """A rough start first descends on the stand-in, which has none of the likelihood's plateaus."""
    if is_rough:
        with early.trace.at_most(_LEG):
            current = _smooth_descent(early, current)[0]
    point, scale = under(solutions.problem, corrected(current)), current.weights.state_scale
    return (
        solution_near(replace(solutions, coordinates=early.coordinates), point, scale)
        if point.defined
        else None
    )


def _is_hopeless(solutions: Solutions, current: Iterate) -> bool:
    """Other starts try an estimated time in other places, so this one need not be followed there."""
    return current.value - _OPTIMISM * current.left(solutions) > solutions.rival + _BEHIND


def _ended(estimate: Estimate | None, value: float, trace: Trace, goal: Goal) -> Path:
    own = np.inf if estimate is None else deviance_at(estimate.step.point)
    if estimate is not None and not value < goal.rival:
        estimate = replace(estimate)  # without its linearisation, which may be large
    return Path(estimate, value, own, trace.work, trace.allowance)


def descend(solutions: Solutions, current: Iterate) -> tuple[Iterate, bool]:
    """The last solution, and whether it is an optimum: at a corner, one from which no free move gains."""
    current, converged = _smooth_descent(solutions, current)
    for _ in range(_MOST_KINKS if solutions.problem.moves else 0):
        if (
            converged
            or solutions.trace.spent
            or _is_hopeless(solutions, current)
            or (own := _pins_at(current)) is None
        ):
            break
        pinned = replace(solutions, coordinates=replace(solutions.coordinates, pins=own))
        corner, settled = _smooth_descent(pinned, current)
        current, converged = _smooth_descent(solutions, corner)
        if settled and current.value > corner.value - _KINK_GAIN:
            return corner, True
    return current, converged


def _pins_at(current: Iterate) -> Array | None:
    try:
        return pins(current.step)
    except np.linalg.LinAlgError:
        return None


def _smooth_descent(solutions: Solutions, current: Iterate) -> tuple[Iterate, bool]:
    if solutions.problem.moves and current.coordinates is not solutions.coordinates:
        current = current.in_coordinates(solutions.coordinates)
    current, done = minimise(solutions, current, FIRST_RADIUS, solutions.trace)
    try:
        if not done and not solutions.trace.spent and current.damping:
            # Damping that has outlived its cause leaves no move long enough to judge.
            current, done = minimise(solutions, current.damped(0.0), FIRST_RADIUS, solutions.trace)
        return current, done and solutions.is_optimum(current)
    except np.linalg.LinAlgError:
        return current, False


def finished(solutions: Solutions, current: Iterate, converged: bool) -> Estimate | None:
    """The estimate at a solution, with τ allowing for just those initial values that the data see."""
    if current.coordinates.pins is not None:
        solutions = replace(solutions, coordinates=current.coordinates)
    try:
        step = _last_step(solutions, current, converged)
        if (dimension := step.edf + len(step.point.theta)) != solutions.dimension:
            solutions = replace(solutions, dimension=dimension)
            # That shifts the balance against known σ and soft conditions.
            if converged and (again := solutions.project(step.point, step.weights.state_scale, 0.0)):
                current = descend(solutions, again)[0]
            step = _last_step(solutions, current, converged)
    except np.linalg.LinAlgError:
        return None
    failure = "iteration" if not converged else "" if meets_conditions(step) else "conditions"
    return _if_finite(step, failure, solutions.trace)


def _last_step(solutions: Solutions, current: Iterate, converged: bool) -> Step:
    if converged and (last := polished(solutions, current)):
        records = solutions.trace.records
        if not solutions.trace.spent and not (records and records[-1].theta is last.point.theta):
            solutions.trace.add(last.point, last.weights)
        return last.step
    point = corrected(solutions.sharpened(current, 0.0) if converged else current)
    return solutions.linearised(point if point.defined else current.point, current.weights.state_scale).step


def unfinished(point: Point, weights: Weights, trace: Trace) -> Estimate | None:
    """Curves that are no solution, so that they can still be shown, with the τ of their own residuals."""
    problem = point.grid.problem
    try:
        dimension = 0 if problem.likelihood else Step(point, weights).edf + problem.layout.size
        precision = estimate_precision(problem, point.column_ssr, dimension)
        # γ keeps its strength against the data.
        ratio = (precision @ point.variation) / (weights.precision @ problem.gaussian.variation)
        step = Step(point, replace(weights, precision=precision, compliance=weights.compliance * ratio))
    except np.linalg.LinAlgError:
        return None
    return _if_finite(step, "iteration", trace)


def _if_finite(step: Step, failure: str, trace: Trace) -> Estimate | None:
    finite = np.isfinite(step.joint.gram).all() and np.isfinite(step.edf)
    return Estimate.at(step, failure=failure, records=trace.records) if finite else None


def _optimum(solutions: Solutions, current: Iterate) -> tuple[Estimate | None, Iterate]:
    """Descend, hold the end against an integrator, and refine the knots until the two agree.

    A long descent is also checked on its way. An unstable ODE amplifies the error of the knots, and the
    descent would then be fitting that error. If it ends where no integrator can follow, the last solution
    that one could follow is what the path has to show.
    """
    trace, refinements = solutions.trace, 0
    first, trusted = current, None
    while True:
        with trace.at_most(_LEG):
            before, (current, converged) = current.value, descend(solutions, current)
            # A trust region that has shrunk to nothing after good progress may only need a fresh radius.
            hopeful = current.value < min(before, solutions.rival) - SAME_VALUE
            paused = not converged and (trace.spent or hopeful)
        paused &= not trace.spent
        estimate = finished(solutions, current, converged)
        beaten = not paused and current.value > solutions.rival + SAME_VALUE
        if estimate is None or estimate.failure == "conditions" or beaten:
            return estimate, current
        verdict = verify(estimate.step, trace, solutions.strictness, in_pieces=refinements > 0)
        if paused and verdict.excess <= _LENIENCE:
            trusted = estimate, current
            continue
        if verdict.excess <= 1:
            failure = estimate.failure or ("switch" if meets_moving_jump(estimate.step) else "")
            return estimate.amended(failure=failure, shift=verdict.shift, pieces=verdict.pieces), current
        solutions = replace(solutions, strictness=solutions.strictness * verdict.tightening)
        refinements += 1
        finer = _finer(solutions, current) if refinements <= _MOST_REFINEMENTS and not trace.spent else None
        if finer is None:
            return (
                trusted
                or _if_integrable(solutions, first)
                or (estimate.amended(failure="integration", shift=verdict.shift), current)
            )
        current = finer


def _if_integrable(solutions: Solutions, current: Iterate) -> tuple[Estimate, Iterate] | None:
    estimate = finished(solutions, current, converged=False)
    if estimate is None or verify(estimate.step, solutions.trace, 1.0, in_pieces=False).excess > _LENIENCE:
        return None
    return estimate, current


def _finer(solutions: Solutions, current: Iterate) -> Iterate | None:
    finer = solutions.resolved(current, 0.0)
    if finer is not None and finer is not current:
        return finer
    # The error estimate is blind to the fault, as it is to a pulse between nodes. The integrator is not.
    point, scale = corrected(current), current.weights.state_scale
    basis = point.grid.basis.halved().halved()
    if not fits(solutions.problem, basis):
        return None
    return solution_near(solutions, moved(point, basis), scale)
