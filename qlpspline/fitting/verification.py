"""Is the finished spline the ODE's solution, as far as the estimates are concerned?"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.limit import LimitSystem
from qlpspline.core.step import Step

from .estimate import inverse_hessian, shift_in_errors
from .integration import Integrator
from .scales import mesh_tolerance

_MOST_SHIFT = 0.02
_MOST_SSR_CHANGE = 1e-3
_MOST_STATE_ERROR = 1e-2
_MOST_AMPLIFICATION = 100.0


@dataclass(frozen=True)
class Verdict:
    shift: float
    """How far the estimates would move on the integrator's solution, in standard errors."""
    excess: float
    """The worst of the discrepancies, as a multiple of what is allowed."""


def verify(step: Step, strictness: float = 1.0) -> Verdict:
    """Integrate from the fitted initial values; if that fails, again from wherever errors have grown."""
    basis = step.point.grid.basis
    verdict = _compare(step, basis.group_starts, strictness)
    if verdict.excess > 1 and len(restarts := _restarts(step)) > len(basis.group_starts):
        return _compare(step, restarts, strictness)
    return verdict


def _restarts(step: Step) -> Array:
    """The intervals before which a small error, made since the last of them, has been much amplified."""
    assert isinstance(step.system, LimitSystem)
    basis, identity = step.point.grid.basis, np.eye(len(step.ridge))
    restarts, product = [], identity
    for interval, transition in enumerate(step.system.transitions()):
        size = np.abs(product).max()
        if basis.opens_group[interval] or size > _MOST_AMPLIFICATION:
            restarts.append(interval)
            product = identity
        elif size < 1:
            product = identity
        product = transition @ product
    return np.array(restarts)


def _compare(step: Step, restarts: Array, strictness: float) -> Verdict:
    point, grid = step.point, step.point.grid
    problem, basis, scale = grid.problem, grid.basis, step.weights.state_scale
    natural = np.abs(problem.process.natural(point.coefs[basis.first]))
    # The integrator's own errors add up along a record, while standard errors shrink.
    rtol = 1e-3 * strictness * mesh_tolerance(point) * min(1.0, 20 * problem.n_groups / basis.n_intervals)
    rtol = max(rtol * min(1.0, 10 * (scale / (natural.max(0) + 1e-300)).min()), 1e-13)
    # A seed far below the state's later size must keep its own digits.
    seed = np.where(natural[basis.group_starts] > 0, natural[basis.group_starts], np.inf).min(0)
    floor = np.minimum(
        np.maximum(natural.max(0), 1e-100) * problem.resolution, np.maximum(seed, 1e-9 * scale)
    )
    floor[problem.process.logged] = natural.min(0)[problem.process.logged]
    integrator = Integrator(problem, point.theta, rtol, rtol * floor + 1e-140, 50_000)

    at_data, at_knots = np.empty((len(problem.times), len(scale))), np.empty((basis.n_intervals, len(scale)))
    rows = np.searchsorted(basis.locate(problem.times, problem.group), np.append(restarts, basis.n_intervals))
    for (first, end), (row, last_row) in zip(
        pairwise([*restarts, basis.n_intervals]), pairwise(rows), strict=True
    ):
        times = np.concatenate([problem.times[row:last_row], basis.right[first:end]])
        order = np.argsort(times, kind="stable")
        path = np.empty((len(times), len(scale)))
        path[order] = integrator.solve(
            basis.group[first], basis.left[first], point.coefs[basis.first[first]], times[order]
        )
        at_data[row:last_row], at_knots[first:end] = path[: last_row - row], path[last_row - row :]
    gaps = np.abs(at_knots - point.coefs[basis.index[:, -1]]) / scale
    return _judge(step, at_data, float(gaps.max()))


def _judge(step: Step, states: Array, state_error: float) -> Verdict:
    point, grid = step.point, step.point.grid
    data, weight = step.terms[0]
    gap = np.where(weight > 0, observed(step, point.theta, states) - grid.measured - data.residual, 0.0)
    if not np.isfinite(gap.sum() + state_error):
        return Verdict(np.inf, np.inf)
    pull = grid.data.products(step.residuals[0], (weight * gap)[..., None])[:, :-1, 0]
    shift = shift_in_errors(inverse_hessian(step).times(step.layout.total(pull)), step)
    ssr = max(float(point.column_ssr @ step.weights.precision), 1.0)
    ssr_change = (abs(2 * np.vdot(weight * gap, data.residual)) + np.vdot(weight * gap, gap)) / ssr
    return Verdict(
        shift, max(shift / _MOST_SHIFT, ssr_change / _MOST_SSR_CHANGE, state_error / _MOST_STATE_ERROR)
    )


def observed(step: Step, theta: Array, states: Array) -> Array:
    grid, problem = step.point.grid, step.point.grid.problem
    parameters = problem.parameters(theta, grid.data.group)
    return problem.observation.values(grid.data.times, grid.padded(states), parameters, grid.data.inputs)
