"""One path from a start to the ODE's own solution: the compliance rises in stages, then without limit.

A stage is set by a length of time ℓ: γ is such that the curves follow the ODE over spans shorter than ℓ,
and the data over longer ones. That makes the stages the same in any units.
"""

import numpy as np

from qlpspline.core.arrow import Quadratic
from qlpspline.core.basis import Basis
from qlpspline.core.function import Array
from qlpspline.core.grid import Grid
from qlpspline.core.linearisation import Point
from qlpspline.core.step import Weights

from .descent import Descent, comply, relax
from .estimate import Options, Trace
from .mesh import Defects, coefficients, moved
from .noise import even_precision, misfit
from .scales import compliance_at, mesh_tolerance, rescaled, state_scales
from .shooting import best_solution, shoot
from .starts import Start, Starts
from .verification import Verdict, verify

MOST_COEFFICIENTS = 3_000_000
_FIRST_SPAN = 0.3
"""ℓ of the first stage, in radians of the data."""
_HIDDEN_WEIGHT = 100.0
_STEP_FACTOR = 5.0
_ROUGH_ERROR = 1e-2
_ROUGH_TOL = 0.3


class Path:
    """`early` is the first stage, which follows the data; `staged` the second; `end` the latest."""

    early: Descent
    staged: Descent
    end: Descent
    verdict: Verdict | None = None
    twin: Array | None = None
    """Other estimates, from another path, that fit as well."""

    def __init__(self, starts: Starts, start: Start, options: Options) -> None:
        self.starts, self.start, self.problem = starts, start, starts.problem
        self.trace = Trace(300, options)
        self.rate = starts.survey.rate
        self.span = start.reach * _FIRST_SPAN / self.rate
        self.precision = even_precision(self.problem)
        self.emphasis = np.where(starts.measured, 1.0, _HIDDEN_WEIGHT if starts.measured.any() else 10.0)
        self.guarded = starts.hints.delicate | start.keep_signs
        floating = ~starts.measured
        floating[self.problem.process.logged] = False
        self.floating = floating if floating.any() else None
        self.plain = starts.measured.all() and not self.guarded.any()
        """Whether the first stage is nearly linear."""

    @property
    def misfit(self) -> float:
        """Infinite unless the path has converged to a solution of the ODE."""
        solved = self.end.settled and self.end.weights.limit and not self.refuted
        return misfit(self.end.point) if solved else np.inf

    @property
    def refuted(self) -> bool:
        return self.verdict is not None and self.verdict.excess > 1

    @property
    def unexplained(self) -> float:
        """The share of the data's variation that the curves miss, beyond what looks like noise."""
        ssr = self.precision @ self.end.point.column_ssr
        return float(ssr / (self.precision @ self.problem.variation)) - self.starts.survey.noise

    def begin(self, basis: Basis) -> bool:
        """The first stage; False where the model is undefined at the start."""
        point = self._first_point(basis)
        if not point.defined:
            return False
        self._follow_data(point)
        if self.unexplained > 0.1 and self.start.reach <= 1 and self.starts.measured.any():
            # The data change faster in places than their variogram showed.
            self.span /= 5
            if (point := self._first_point(basis.halved())).defined:
                self._follow_data(point)
        return True

    def shoot(self, basis: Basis) -> bool:
        """By shooting, in place of the stages; False where the ODE has no solution from the start."""
        point = best_solution(self.problem, basis, self.starts.shots(self.start))
        if point is None:
            return False
        self.scale = np.abs(self.start.sizes)
        point = shoot(point, self.scale, self.trace)
        self.scale, self.span = state_scales(point, self.scale), 2 / self.rate
        self.early = self.staged = self.end = Descent(point, self._weights(point, self.span, 1.0))
        return True

    def climb(self) -> Descent:
        """The second stage."""
        self.span *= 6
        self._stage(self.end.point, 15, 0.3 if self.plain else 0.1)
        self.staged = self.end
        return self.end

    def leap(self) -> None:
        """Straight on to the limit, which most problems allow."""
        self._comply(self.span, 20)

    def persist(self) -> None:
        """Back to the second stage, and on to the limit by small stages."""
        self.end = self.staged
        while self.span < 20 * self.problem.duration and not self.trace.spent:
            self.span *= 4
            self._stage(self._resolved(self.end.point), 10, 0.02)
        self._comply(min(self.span, 10 / self.rate), 60)

    def confirm(self, tol: float) -> None:
        """Check a converged path against an integrator, and refine its knots until they agree."""
        strictness = 1.0
        for _ in range(4):
            descent = self.end
            assert descent.step is not None
            self.verdict = verify(descent.step, strictness)
            if not self.refuted or strictness < 1e-4:
                break
            strictness *= float(np.clip(0.2 / self.verdict.excess, 0.01, 0.1))
            finer = settle(descent, self.trace, tol, strictness)
            if finer.point.grid is descent.point.grid or not finer.settled:
                # The error estimate is blind to the fault, as it is to a pulse between nodes, or to a kink.
                point = moved(descent.point, descent.point.grid.basis.halved().halved())
                finer = settle(Descent(point, descent.weights), self.trace, tol, min(10 * strictness, 1.0))
            if not finer.settled:
                break
            self.end = finer

    def _first_point(self, basis: Basis) -> Point:
        grid, curves = Grid(self.problem, basis, collocating=True), self.starts.curves(self.start)
        return Point(grid, coefficients(basis, curves), self.start.theta)

    def _follow_data(self, point: Point) -> None:
        measured = self.starts.measured
        self.scale = np.abs(self.start.sizes)
        self.scale[self.problem.process.logged] = 1.0
        self.scale = np.where(measured, state_scales(point, self.scale), self.scale)
        if not measured.all():
            # θ is held, and is wrong, so the measured states' equations count for little.
            weights = self._weights(point, self.span, self.emphasis * np.where(measured, 0.1, 1.0))
            point = relax(point, weights, self.trace, lambda theta: (theta, theta), 3, 0.3).point
            self.scale = np.where(measured, self.scale, state_scales(point, self.scale))
        if self.start.scan is not None:
            point = self._best_of(point, self.start.scan)
        self._stage(point, 25, 0.5 if self.plain else 0.05)
        self.early = self.end

    def _best_of(self, point: Point, candidates: Array) -> Point:
        """The candidate θ that best matches the curves' slopes, once its other parameters are fitted."""
        problem, best, least = self.problem, point, np.inf
        weight = point.grid.nodes.weight * self._weights(point, self.span, 1.0).compliance
        for theta in candidates:
            trial = Point(point.grid, point.coefs.copy(), theta)
            if trial.defined:
                columns = trial.process.columns
                match = Quadratic(
                    problem.layout, point.grid.nodes.products(columns * weight[..., None], columns)
                )
                free = np.where(self.starts.hints.delicate, 0.0, np.inf)
                low, high = np.maximum(problem.low - theta, -free), np.minimum(problem.high - theta, free)
                value = match.constant - match.decrease(match.minimise(1e-8 * match.diagonal, low, high))
                if value < least:
                    best, least = trial, value
        return best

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

    def _weights(self, point: Point, span: float, emphasis: Array | float) -> Weights:
        # A residual moves a state that relaxes quickly by less, so it counts for less.
        relaxation = -np.einsum("ipjj->j", point.process.by_state) / point.grid.nodes.times.size
        stiffness = np.maximum(relaxation / (3 * self.rate), 1.0)
        compliance = compliance_at(self.problem, span, self.precision, self.scale) * emphasis / stiffness**2
        return Weights(self.precision, compliance, self.scale)

    def _stage(self, point: Point, most_steps: int, share: float) -> None:
        weights = self._weights(point, self.span, self.emphasis)
        self.end = relax(point, weights, self.trace, self._box, most_steps, share, self.floating)
        self.scale = state_scales(self.end.point, self.scale)

    def _resolved(self, point: Point) -> Point:
        defects = Defects(point, self.scale)
        return refine(point, defects, _ROUGH_ERROR, 0.8) if defects.exceed(3 * _ROUGH_ERROR) else point

    def _comply(self, span: float, most_steps: int) -> None:
        point = self._resolved(self.end.point)
        self.end = comply(point, self._weights(point, span, 1.0), self.trace, most_steps, _ROUGH_TOL)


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
        tolerance = strictness * mesh_tolerance(point)
        defects = Defects(point, scale)
        if defects.exceed(tolerance) and point.grid.basis.n_intervals < most:
            point = refine(point, defects, tolerance, 0.6 if round_number < 1 and strictness == 1 else 1.0)
        step = descent.step if point is descent.point else None
        if step and descent.distance < tol:
            break
        descent = comply(point, rescaled(weights, scale), trace, 60, tol, step)
        # Knots that have passed need no second look: the curves have moved by under a standard error.
        if step or not descent.settled:
            break
    return descent
