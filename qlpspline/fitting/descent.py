"""Damped Gauss-Newton steps on α and θ together, at one compliance or in its limit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.linearisation import Point
from qlpspline.core.step import LEAST_RIDGE, Step, Weights

from .estimate import Trace, unabsorbed_curvature
from .noise import estimate_precision
from .scales import rescaled, state_scales

Box = Callable[[Array], tuple[Array, Array]]
"""From θ to the lowest and highest θ that one step may reach."""

_LEAST_DAMPING = 1e-11
_TRIALS = 10
_MOST_STRUGGLES = 4
"""Very short steps in a row, after which another start is the better hope."""
_NEGLIGIBLE = 0.03
"""In standard errors: a step that rounding or a kink in f blocks does not count against convergence."""
_DOUBLING_COST = 3e-3
_ANCHOR = 10.0
_CORRECTIONS = 4
_MOST_LOG_CHANGE = 10.0


@dataclass
class Descent:
    """Where the steps ended. `step` is the linearisation there, once they have converged in the limit."""

    point: Point
    weights: Weights
    settled: bool = False
    step: Step | None = None
    distance: float = np.inf
    """From the optimum, in standard errors."""


class _Plan(NamedTuple):
    change: Array
    merit: Callable[[Point], float]
    now: float
    promised: float
    """The decrease in the merit that the linearisation predicts."""


def _take(step: Step, change: Array, length: float = 1.0, geometric: bool = False) -> Point:
    """The point after a step. `geometric` changes θ by factors, which agrees to first order."""
    point, problem = step.point, step.point.grid.problem
    theta = point.theta + length * change
    if geometric:
        ratio = length * change / point.theta
        theta = np.where(np.abs(ratio) < _MOST_LOG_CHANGE, point.theta * np.exp(ratio), theta)
    elif length == 1:
        # Land on a bound exactly, whatever the rounding.
        theta = np.where(change == problem.low - point.theta, problem.low, theta)
        theta = np.where(change == problem.high - point.theta, problem.high, theta)
    theta = np.minimum(np.maximum(theta, problem.low), problem.high)
    return Point(point.grid, point.coefs + length * step.coefficient_change(change), theta)


class _Search:
    """Levenberg and Marquardt's damping of θ, with a shorter step where damping is not enough.

    A high compliance makes narrow, curved valleys, which a good step overshoots by second-order terms. So a
    step that seems to fail is first pulled back toward the valley's floor, and judged there.
    """

    def __init__(self, box: Box) -> None:
        self.box, self.damping = box, 0.0
        self.curvature: Array | float = 0.0
        self.struggles = 0
        self.on_plateau = False
        """Whether steps have stopped paying, so that a parameter with no effect is not just near zero."""
        self.reached = np.inf
        """The merit after the last step."""

    @property
    def start_ridge(self) -> float:
        return 1e-4 * self.damping if self.damping > 1e-3 else 0.0

    def plan(self, step: Step, damping: float = 0.0) -> _Plan:
        theta, joint = step.point.theta, step.joint
        low, high = self.box(theta)
        ridge = _LEAST_DAMPING * joint.diagonal + damping * self.curvature
        if step.weights.limit and (joint.diagonal * theta**2 < 1).any():
            # Where the initial values can absorb a parameter, its own curvature is too small to damp it.
            most = np.where(theta == 0, 0.0, np.inf) if self.on_plateau else 1e-6 * unabsorbed_curvature(step)
            ridge += np.minimum(_DOUBLING_COST / theta**2, most)
        change = joint.minimise(ridge, low - theta, high - theta)
        merit = step.merit(change)
        now = merit(step.point)
        return _Plan(change, merit, now, now - joint.constant + joint.decrease(change))

    def advance(self, step: Step, plan: _Plan) -> Point | None:
        self.curvature = np.maximum(step.joint.diagonal, 0.5 * self.curvature)
        length = 1.0
        for number in range(_TRIALS):
            if number or self.damping:
                plan = self.plan(step, self.damping)
            expected = plan.promised * length * (2 - length)
            if not expected > 0:
                return None
            trial = _take(step, plan.change, length)
            value = plan.merit(trial)
            if value > plan.now - 0.25 * expected:
                trial, value = self._corrected(step, plan, length, trial, value)
            gain = (plan.now - value) / expected
            if gain > 0.02:
                break
            self.damping = min(max(10 * self.damping, self._biting(step, plan)), 1e3)
            length *= 0.4 if number % 2 or number > 3 else 1.0
        else:
            return None
        self.struggles = self.struggles + 1 if length < 0.2 else 0
        if self.struggles == _MOST_STRUGGLES:
            return None
        if not number and gain > 0.25:
            self.damping = self.damping / 10 if self.damping > 1e-9 else 0.0
        if length == 1 and not 0.5 < gain < 1.4:
            # Large residuals bend the criterion: go to the minimum of the parabola along the step.
            other = _take(step, plan.change, 1 / max(2 - gain, 0.3))
            if (other_value := plan.merit(other)) < value:
                trial, value = other, other_value
        self.reached = value
        return trial

    def confined(self, step: Step, plan: _Plan) -> bool:
        """Whether the box, rather than the problem's own bounds, cut the step short."""
        theta, problem = step.point.theta, step.point.grid.problem
        low, high = self.box(theta)
        below = (plan.change <= low - theta) & (low > problem.low)
        return bool(((below | (plan.change >= high - theta) & (high < problem.high)) & (low < high)).any())

    def _biting(self, step: Step, plan: _Plan) -> float:
        """The damping that about halves the change in θ."""
        size = (self.curvature * plan.change) @ plan.change
        return float(plan.change @ step.joint.times(plan.change) / size) if size > 0 else 0.0

    def _corrected(
        self, step: Step, plan: _Plan, length: float, trial: Point, value: float
    ) -> tuple[Point, float]:
        """The best of a trial point and its corrections."""
        if np.abs(length * plan.change / step.point.theta).max(initial=0.0) > 0.05:
            other = _take(step, plan.change, length, geometric=True)
            if (other_value := plan.merit(other)) < value:
                trial, value = other, other_value
        goal = plan.now - 0.25 * plan.promised * length * (2 - length)
        for _ in range(_CORRECTIONS):
            if value < goal or not trial.defined:
                break
            try:
                back = Step(trial, step.weights, 1e-6)
            except np.linalg.LinAlgError:
                break
            low, high = self.box(trial.theta)
            ridge = max(self.damping, 0.1) * back.joint.diagonal
            change = back.joint.minimise(ridge, low - trial.theta, high - trial.theta)
            other = _take(back, change)
            other_value = plan.merit(other)
            if not other_value < value:
                break
            stalled = other_value - plan.now > 0.5 * (value - plan.now)
            trial, value = other, other_value
            if stalled:
                break
        return trial, value


def relax(
    point: Point,
    weights: Weights,
    trace: Trace,
    box: Box,
    most_steps: int,
    share: float,
    floating: Array | None = None,
) -> Descent:
    """Lower −2J at a finite γ, until a step promises less than `share` of it.

    A `floating` state, which no data hold, could escape its penalty by shrinking. So its γ follows its size,
    and its initial value is held back in proportion to that penalty.
    """
    search, idle = _Search(box), 0
    for _ in range(most_steps):
        if trace.spent:
            break
        ridge: Array | float = 1e-7 + search.start_ridge
        if floating is not None:
            weights = rescaled(
                weights, np.where(floating, state_scales(point, weights.state_scale), weights.state_scale)
            )
            share_of_signal = (
                weights.compliance * point.penalties() / (weights.precision @ point.grid.problem.variation)
            )
            ridge = ridge + floating * _ANCHOR * share_of_signal
        try:
            step = Step(point, weights, ridge)
            plan = search.plan(step)
            trial = search.advance(step, plan) if plan.promised > 1e-9 * plan.now else point
        except np.linalg.LinAlgError:
            break
        if trial is None:
            break
        point = trial
        trace.add(point, weights)
        reached = search.reached if trial is not step.point else plan.now
        enough = share * (reached + 1e-6 * step.information)
        idle = idle + 1 if plan.now - reached < 0.3 * enough else 0
        # Where the linearisation foretold the outcome of a free step, another one has little to add.
        foretold = abs(plan.now - plan.promised - reached) < enough and not search.confined(step, plan)
        if plan.promised < enough or foretold or idle == 2:
            return Descent(point, weights, settled=True)
    return Descent(point, weights)


def comply(
    point: Point, weights: Weights, trace: Trace, most_steps: int, tol: float, step: Step | None = None
) -> Descent:
    """Least squares subject to the ODE, until the estimates are within `tol` standard errors of it.

    `step` is the linearisation at the point, where an earlier call has left one.
    """
    problem = point.grid.problem
    search = _Search(lambda _: (problem.low, problem.high))
    dimension: float = problem.n_free_initial + problem.layout.size
    rough = tol > 0.1
    before, near, idle = np.inf, 0, 0
    for _ in range(most_steps + 3):
        precision = estimate_precision(problem, point.column_ssr, dimension)
        # γ only judges trial steps here, and keeps its strength against the data.
        ratio = (precision @ problem.variation) / (weights.precision @ problem.variation)
        weights = replace(weights, precision=precision, compliance=weights.compliance * ratio, limit=True)
        try:
            ridge = LEAST_RIDGE + search.start_ridge
            step = step or Step(point, weights, ridge)
            plan = search.plan(step)
            size = np.sqrt(abs(plan.promised))
            # Steps that shrink slowly add up to more than the next one.
            distance = size / max(1 - size / before, 0.1)
            trial = None
            if distance >= tol and np.isfinite(size) and not trace.spent:
                trial = search.advance(step, plan)
                idle += trial is None or plan.now - search.reached < 1e-4
                if not search.on_plateau and (trial is None or idle > 2):
                    search.on_plateau, search.damping, search.struggles = True, 0.0, 0
                    if trial is None:
                        step = None
                        continue
                near += size < _NEGLIGIBLE
                if size < _NEGLIGIBLE and (trial is None or near > 15):
                    tol = np.inf
            if distance < tol and rough and ridge == LEAST_RIDGE:
                return Descent(point, step.weights, True, step)
            if distance < tol:
                counted = step.edf + problem.layout.size
                if ridge == LEAST_RIDGE and abs(counted - dimension) < 0.01:
                    return Descent(point, step.weights, True, step, 0.0 if tol == np.inf else distance)
                search.damping, dimension, step = 0.0, counted, None
                continue
        except np.linalg.LinAlgError:
            break
        if trial is None:
            break
        point, before, step = trial, size, None
        trace.add(point, weights)
    return Descent(point, weights)
