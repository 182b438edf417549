"""One path from a start to the ODE's own solution: the compliance rises in stages, then without limit.

A stage is set by a length of time ℓ: γ is such that the curves follow the ODE over spans shorter than ℓ,
and the data over longer ones. That makes the stages the same in any units.
"""

from dataclasses import dataclass, replace

import numpy as np

from qlpspline.core.basis import Basis
from qlpspline.core.function import Array
from qlpspline.core.grid import Grid
from qlpspline.core.linearisation import Point
from qlpspline.core.problem import Problem
from qlpspline.core.step import Weights

from .descent import Descent, comply, relax
from .estimate import Options, Trace
from .integration import rough_curves
from .mesh import Defects, coefficients, moved
from .noise import even_precision, mean_squares, misfit
from .starts import Start, Starts

MOST_COEFFICIENTS = 3_000_000
_FIRST_SPAN = 0.3
"""ℓ of the first stage, in radians of the data."""
_HIDDEN_WEIGHT = 100.0
_STEP_FACTOR = 5.0
_ROUGH_ERROR = 1e-2
_ROUGH_TOL = 0.3


def state_scales(point: Point, fallback: Array) -> Array:
    """How much each state varies, or a share of its level where it hardly does."""
    states = point.process.states.reshape(-1, len(fallback))
    high, low = states.max(0), states.min(0)
    scale = np.maximum((high - low) / 3, 1e-3 * np.maximum(high, -low))
    scale[point.grid.problem.process.logged] = np.clip(scale, 0.1, 3.0)[point.grid.problem.process.logged]
    return np.where(scale > 1e-9 * fallback, scale, fallback)


def compliance_at(problem: Problem, span: float, precision: Array, scale: Array) -> Array:
    """γ for a span ℓ."""
    information = precision @ problem.variation / len(precision)
    return span**2 * information / (problem.duration * problem.n_groups * scale**2)


def mesh_tolerance(point: Point) -> float:
    """The relative error in the states that should leave the estimates where they are."""
    problem = point.grid.problem
    relative_noise = np.sqrt(mean_squares(problem, point.column_ssr) * problem.counts / problem.variation)
    # Derivatives are less accurate than values, and no integrator checks a condition.
    order = 0 if problem.conditions is None else 0.5 + min(problem.conditions.deriv.max(), 2)
    return float(np.clip(1e-2 * relative_noise.min(), 1e-8, 1e-3) * 0.03**order)


@dataclass
class Path:
    """`end` is where the path got to, and `early` its first stage, which still follows the data."""

    end: Descent
    early: Descent
    trace: Trace

    @property
    def misfit(self) -> float:
        return misfit(self.end.point) if self.end.settled else np.inf


class Climber:
    def __init__(self, starts: Starts, start: Start, options: Options) -> None:
        self.starts, self.start, self.problem = starts, start, starts.problem
        self.trace = Trace(200, options)
        self.precision = even_precision(self.problem)
        self.emphasis = np.where(starts.measured, 1.0, _HIDDEN_WEIGHT if starts.measured.any() else 10.0)
        self.scale = np.abs(start.sizes)
        self.scale[self.problem.process.logged] = 1.0
        self.guarded = starts.hints.delicate | start.keep_signs

    def _box(self, theta: Array) -> tuple[Array, Array]:
        """A guarded parameter keeps its sign, and changes by a limited factor."""
        problem = self.problem
        if not self.guarded.any():
            return problem.low, problem.high
        guarded, ends = self.guarded & (theta != 0), (theta / _STEP_FACTOR, theta * _STEP_FACTOR)
        low, high = (
            np.where(guarded, np.minimum(*ends), -np.inf),
            np.where(guarded, np.maximum(*ends), np.inf),
        )
        return np.maximum(low, problem.low), np.minimum(high, problem.high)

    def _weights(self, span: float) -> Weights:
        compliance = compliance_at(self.problem, span, self.precision, self.scale) * self.emphasis
        return Weights(self.precision, compliance, self.scale)

    def _stage(self, point: Point, span: float, most_steps: int, share: float) -> Descent:
        descent = relax(point, self._weights(span), self.trace, self._box, most_steps, share)
        self.scale = state_scales(descent.point, self.scale)
        return descent

    def _first_point(self, basis: Basis) -> Point:
        grid, curves = Grid(self.problem, basis, collocating=True), self.starts.curves(self.start)
        if self.start.simulated:
            curves = rough_curves(self.problem, self.start.theta, curves, self.starts.measured)
        return Point(grid, coefficients(basis, curves), self.start.theta)

    def climb(self, basis: Basis) -> Path | None:
        """None where the model is undefined at the start."""
        point, measured = self._first_point(basis), self.starts.measured
        if not point.defined:
            return None
        rate = self.starts.survey.rate
        span = self.start.reach * _FIRST_SPAN / rate
        self.scale = np.where(measured, state_scales(point, self.scale), self.scale)
        if not measured.all():
            point = relax(point, self._weights(span), self.trace, lambda theta: (theta, theta), 3, 0.3).point
            self.scale = np.where(measured, self.scale, state_scales(point, self.scale))
        plain = measured.all() and not self.guarded.any()
        early = self._stage(point, span, 25, 0.5 if plain else 0.05)
        span *= 6
        point = self._stage(early.point, span, 15, 0.3 if plain else 0.1).point
        end = self._comply(point, span, 12)
        if not end.settled:
            while span < 20 * self.problem.duration and not self.trace.spent:
                span *= 4
                point = self._stage(self._resolved(point, _ROUGH_ERROR), span, 10, 0.01).point
            end = self._comply(point, min(span, 30 / rate), 60)
        return Path(end, early, self.trace)

    def _resolved(self, point: Point, tolerance: float) -> Point:
        defects = Defects(point, self.scale)
        return refine(point, defects, tolerance, 0.8) if defects.exceed(3 * tolerance) else point

    def _comply(self, point: Point, span: float, most_steps: int) -> Descent:
        weights = replace(self._weights(span), compliance=self._weights(span).compliance / self.emphasis)
        point = self._resolved(point, _ROUGH_ERROR)
        descent = comply(point, weights, self.trace, most_steps, _ROUGH_TOL)
        return descent


def refine(point: Point, defects: Defects, tolerance: float, fewest: float) -> Point:
    """The point on better knots, or itself if there can be none."""
    basis = defects.refined(tolerance, fewest)
    if basis.size * point.coefs.shape[1] > MOST_COEFFICIENTS:
        return point
    finer = moved(point, basis)
    return finer if finer.defined else point


def settle(descent: Descent, trace: Trace, tol: float, strictness: float = 1.0) -> Descent:
    """Refine the knots and converge, in turn, until both are done or the knots can do no more."""
    most = 60 * descent.point.grid.basis.n_intervals + 2_000
    for round_number in range(10):
        point, weights = descent.point, descent.weights
        scale = state_scales(point, weights.state_scale)
        compliance = weights.compliance * (weights.state_scale / scale) ** 2
        tolerance = strictness * mesh_tolerance(point)
        defects = Defects(point, scale)
        if defects.exceed(tolerance) and point.grid.basis.n_intervals < most:
            point = refine(point, defects, tolerance, 0.6 if round_number < 2 and strictness == 1 else 1.0)
        if point is descent.point and descent.distance < tol:
            break
        descent = comply(point, replace(weights, state_scale=scale, compliance=compliance), trace, 60, tol)
        if not descent.settled:
            break
    return descent
