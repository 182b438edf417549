"""Damped Gauss-Newton steps on α and θ together, at one compliance or in its limit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.linearisation import Point
from qlpspline.core.step import LEAST_RIDGE, Step, Weights

from .estimate import Trace
from .noise import estimate_precision

Box = Callable[[Array], tuple[Array, Array]]
"""From θ to the lowest and highest θ that one step may reach."""

_LEAST_DAMPING = 1e-11
_TRIALS = 12


@dataclass
class Descent:
    """Where the steps ended. `step` is the linearisation there, once they have converged in the limit."""

    point: Point
    weights: Weights
    settled: bool = False
    step: Step | None = None
    distance: float = np.inf
    """From the optimum, in standard errors."""


def _take(step: Step, change: Array, length: float) -> Point:
    point, problem = step.point, step.point.grid.problem
    theta = np.clip(point.theta + length * change, problem.low, problem.high)
    if length == 1:
        # Land on a bound exactly, whatever the rounding.
        theta = np.where(change == problem.low - point.theta, problem.low, theta)
        theta = np.where(change == problem.high - point.theta, problem.high, theta)
    return Point(point.grid, point.coefs + length * step.coefficient_change(change), theta)


class _Search:
    """Levenberg and Marquardt's damping of θ, with a shorter step where damping is not enough."""

    def __init__(self, box: Box) -> None:
        self.box, self.damping = box, 0.0
        self.curvature: Array | float = 0.0

    def plan(self, step: Step, damping: float) -> tuple[Array, Callable[[Point], float], float, float]:
        """δθ, the merit function, its value now and the decrease that the linearisation promises."""
        theta, joint = step.point.theta, step.joint
        low, high = self.box(theta)
        ridge = _LEAST_DAMPING * joint.diagonal + damping * self.curvature
        change = joint.minimise(ridge, low - theta, high - theta)
        merit = step.merit(change)
        now = merit(step.point)
        return change, merit, now, now - joint.constant + joint.decrease(change)

    def advance(self, step: Step, plan: tuple[Array, Callable[[Point], float], float, float]) -> Point | None:
        self.curvature = np.maximum(step.joint.diagonal, 0.5 * self.curvature)
        length = 1.0
        for trial_number in range(_TRIALS):
            if trial_number or self.damping:
                plan = self.plan(step, self.damping)
            change, merit, now, promised = plan
            trial = _take(step, change, length)
            gain = (now - merit(trial)) / (promised * length * (2 - length) + 1e-300)
            if gain > 0.05 and promised > 0:
                break
            self.damping = min(max(10 * self.damping, 1e-4), 1e3)
            length *= 0.4 if trial_number % 2 or trial_number > 3 else 1.0
        else:
            return None
        if not trial_number and gain > 0.5:
            self.damping = self.damping / 10 if self.damping > 1e-8 else 0.0
        if length == 1 and not 0.5 < gain < 1.4:
            # Large residuals bend the criterion: go to the minimum of the parabola along the step.
            other = _take(step, change, 1 / max(2 - gain, 0.3))
            if merit(other) < merit(trial):
                return other
        return trial


def relax(point: Point, weights: Weights, trace: Trace, box: Box, most_steps: int, share: float) -> Descent:
    """Lower −2J at a finite γ, until a step promises less than `share` of it."""
    search = _Search(box)
    for _ in range(most_steps):
        if trace.spent:
            break
        try:
            step = Step(point, weights, 1e-7 + 1e-2 * search.damping)
            plan = search.plan(step, 0.0)
            trial = search.advance(step, plan) if plan[3] > 1e-9 * plan[2] else point
        except np.linalg.LinAlgError:
            break
        if trial is None:
            break
        point = trial
        trace.add(point, weights)
        if plan[3] < share * plan[2] + 1e-6 * step.information * share:
            return Descent(point, weights, settled=True)
    return Descent(point, weights)


def comply(point: Point, weights: Weights, trace: Trace, most_steps: int, tol: float) -> Descent:
    """Least squares subject to the ODE, until the estimates are within `tol` standard errors of it."""
    problem = point.grid.problem
    search = _Search(lambda _: (problem.low, problem.high))
    dimension = problem.n_free_initial + problem.layout.size
    before = np.inf
    for _ in range(most_steps + 2):
        precision = estimate_precision(problem, point.column_ssr, dimension)
        # γ only judges trial steps here, and keeps its strength against the data.
        ratio = (precision @ problem.variation) / (weights.precision @ problem.variation)
        weights = replace(weights, precision=precision, compliance=weights.compliance * ratio, limit=True)
        try:
            ridge = LEAST_RIDGE + (1e-2 * search.damping if search.damping > 1e-4 else 0.0)
            step = Step(point, weights, ridge)
            plan = search.plan(step, 0.0)
            size = np.sqrt(abs(plan[3]))
            # Steps that shrink slowly add up to more than the next one.
            if (distance := size / max(1 - size / before, 0.1)) < tol:
                counted = step.edf + problem.layout.size if tol < 0.1 else dimension
                if ridge == LEAST_RIDGE and abs(counted - dimension) < 0.01:
                    return Descent(point, weights, True, step, distance)
                search.damping, dimension = 0.0, counted
                continue
            trial = None if trace.spent or not np.isfinite(size) else search.advance(step, plan)
        except np.linalg.LinAlgError:
            break
        if trial is None:
            break
        point, before = trial, size
        trace.add(point, weights)
    return Descent(point, weights)
