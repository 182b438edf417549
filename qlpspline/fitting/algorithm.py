"""Algorithm 1 of Frasso, Jaeger and Lambert, which serves every fit at a finite compliance."""

from dataclasses import dataclass, replace

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.linearisation import Point
from qlpspline.core.step import Step, Weights

from .compliance import Selector
from .estimate import Compliance, Trace
from .noise import estimate_precision

TOL = 1e-4


@dataclass(frozen=True)
class Scheme:
    """How γ is chosen and when to stop. `corrected` counts θ into τ, and known values into Schall's ED."""

    compliance: Compliance
    tol: float = TOL
    corrected: bool = False


@dataclass(frozen=True)
class Descent:
    """Where the iteration ended. `step` is the linearisation there, if it has converged."""

    point: Point
    weights: Weights
    step: Step | None = None

    @property
    def converged(self) -> bool:
        return self.step is not None


def iterate(point: Point, weights: Weights, scheme: Scheme, trace: Trace) -> Descent:
    """Algorithm 1."""
    problem = point.grid.problem
    in_tau, in_gamma = (problem.layout.size, problem.n_exact) if scheme.corrected else (0, 0)
    selector, pace, change, adrift = Selector(scheme.compliance, in_gamma), _Pace(), np.inf, 0
    while not trace.spent:
        try:
            step = Step(point, weights)  # (a) linearise the penalty
            coefs = point.coefs + step.response[..., -1]  # (b) update α
            precision = estimate_precision(problem, _new_ssr(step), step.edf + in_tau)  # (c) update τ
            compliance = selector.select(step, precision, change, scheme.tol)  # (d) update γ
            updated = replace(weights, precision=precision, compliance=compliance)
            theta = _maximise_h(point, updated)  # (e) update θ
            change = _relative_change(step, coefs, theta, updated)  # (f) judge convergence
            if change < scheme.tol and selector.is_fresh:
                trace.add(point, weights)
                return Descent(point, weights, step.profile())
        except np.linalg.LinAlgError:
            break
        following = pace.advance(point, coefs, theta, change)
        # Once the curves pass through every point, τ grows without end and nothing steers θ.
        adrift += step.edf > problem.nobs - 0.01
        if following is None or adrift > 20:
            break
        point, weights = following, updated
        trace.add(point, weights)
    return Descent(point, weights)


def _new_ssr(step: Step) -> Array:
    residual = step.residuals[0][..., -1]
    return np.einsum("ipc,ipc->c", residual * step.point.grid.data.weight, residual)


def _maximise_h(point: Point, weights: Weights) -> Array:
    """θ by damped Gauss-Newton on H, where α(θ) solves the system linearised at the point's α."""
    problem, theta, damping = point.grid.problem, point.theta, 1e-11
    step = Step(point, weights)
    for _ in range(30):
        fit = step.profile().fit
        for _ in range(12):
            change = fit.minimise(damping * fit.diagonal, problem.low - theta, problem.high - theta)
            trial = np.clip(theta + change, problem.low, problem.high)
            if fit.decrease(change) < 1e-7 * fit.constant:
                return trial if damping < 1e-6 else theta
            moved = Point(point.grid, point.coefs, trial, as_given=True)
            try:
                if moved.defined and (step := Step(moved, weights)).fit.constant < fit.constant:
                    break
            except np.linalg.LinAlgError:
                pass
            damping = max(10 * damping, 1e-3)
        else:
            break
        theta, damping = trial, max(damping / 30, 1e-11)
    return theta


def _relative_change(step: Step, coefs: Array, theta: Array, updated: Weights) -> float:
    """The paper's criterion, with each change judged against a scale that cannot be zero."""
    point, weights = step.point, step.weights
    sizes = np.maximum(np.abs(coefs).max(0), weights.state_scale)
    errors = 1 / np.sqrt(step.fit.diagonal + 1e-300)
    penalty = float(weights.compliance @ point.penalties())
    # γ jitters once PEN is near rounding level, where it no longer matters.
    matters = min(1.0, 1e3 * penalty / (point.column_ssr @ weights.precision + 1e-300))
    changes = [
        np.abs(coefs - point.coefs) / sizes,
        np.abs(theta - point.theta) / np.maximum(np.abs(theta), np.minimum(errors, 1e100)),
        np.abs(updated.precision / weights.precision - 1),
        np.abs(np.log(updated.compliance / weights.compliance)) * max(matters, 1e-2),
    ]
    return float(np.max([change.max(initial=0.0) for change in changes]))


class _Pace:
    """Whole steps, unless the model is undefined at their end or they have stopped shrinking."""

    def __init__(self) -> None:
        self.length, self.smallest, self.waited = 1.0, np.inf, 0

    def advance(self, point: Point, coefs: Array, theta: Array, change: float) -> Point | None:
        self.waited = 0 if change < self.smallest else self.waited + 1
        self.smallest = min(self.smallest, change)
        if self.waited == 15:
            self.length, self.smallest = max(self.length / 2, 0.1), np.inf
        for length in self.length * 0.5 ** np.arange(12):
            between = (
                (1 - length) * point.coefs + length * coefs,
                theta + (length - 1) * (theta - point.theta),
            )
            if (trial := Point(point.grid, *between)).defined:
                return trial
        return None
