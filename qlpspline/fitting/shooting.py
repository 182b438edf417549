"""A second way toward the optimum, for when the stages leave doubt: every curve is a solution of the ODE.

The stages weigh a departure from the ODE against a state's largest values, so they are weakest where states
span many orders of magnitude or data are few. Shooting is strongest there. It changes values by factors.
"""

import numpy as np

from qlpspline.core.basis import Basis
from qlpspline.core.function import Array
from qlpspline.core.grid import Grid
from qlpspline.core.linearisation import Point
from qlpspline.core.problem import Problem
from qlpspline.core.step import LEAST_RIDGE, Step, Weights

from .estimate import Trace
from .integration import Integrator
from .mesh import Defects, coefficients
from .noise import estimate_precision, misfit
from .scales import state_scales

MOST_GROUPS = 30
_MOST_STEPS = 40
_MOST_LOG_CHANGE = 2.5
_MOST_INTERVALS = 400
_ERROR = 3e-3


def simulated(grid: Grid, theta: Array, starts: Array) -> Point | None:
    """The solution from `starts` [group, d], or from the known initial values; None if there is none."""
    problem, starts = grid.problem, starts.copy()
    if problem.initial is not None:
        starts[:, problem.initial.states] = problem.initial.at(theta[problem.layout.index])[..., -1]
    if not np.isfinite(starts).all():
        return None
    sizes = np.abs(problem.process.natural(starts)).max(0)
    least = sizes[sizes > 0].min() if sizes.any() else 1e-20
    integrator = Integrator(problem, theta, 1e-6, 1e-10 * np.where(sizes > 0, sizes, least) + 1e-140, 300)

    def curves(times: Array, group: Array) -> Array:
        parts = np.split(times, np.searchsorted(group, np.arange(1, problem.n_groups)))
        paths = [
            integrator.solve(each, problem.domain[each, 0], starts[each], np.maximum.accumulate(part))
            for each, part in enumerate(parts)
        ]
        return np.concatenate(paths)

    point = Point(grid, coefficients(grid.basis, curves), theta)
    return point if point.defined else None


def _resolved(point: Point, scale: Array) -> Point:
    """The same solution, on knots that can hold it."""
    for _ in range(4):
        defects = Defects(point, state_scales(point, scale))
        if not defects.exceed(_ERROR):
            break
        basis = defects.refined(_ERROR, 0.8)
        if basis.n_intervals > _MOST_INTERVALS * point.grid.problem.n_groups:
            break
        grid = Grid(point.grid.problem, basis, collocating=True)
        point = simulated(grid, point.theta, point.coefs[point.grid.starts]) or point
    return point


def best_solution(problem: Problem, basis: Basis, candidates: list[tuple[Array, Array]]) -> Point | None:
    """Of the solutions for several (θ, initial values), the one nearest to the data."""
    grid = Grid(problem, basis, collocating=True)
    points = [point for candidate in candidates if (point := simulated(grid, *candidate))]
    return min(points, key=misfit, default=None)


def shoot(point: Point, scale: Array, trace: Trace) -> Point:
    """Levenberg and Marquardt's steps in the logarithms of θ and the initial values, to near an optimum."""
    problem, damping = point.grid.problem, 1.0
    for _ in range(_MOST_STEPS):
        point = _resolved(point, scale)
        scale = state_scales(point, scale)
        precision = estimate_precision(problem, point.column_ssr, 0)
        weights, now = Weights(precision, np.zeros(len(scale)), scale, limit=True), misfit(point)
        for _ in range(8):
            try:
                trial = _step(point, weights, damping)
            except np.linalg.LinAlgError:
                return point
            if trial and misfit(trial) < now:
                break
            damping *= 6
        else:
            break
        if not trial or trace.spent:
            break
        point, damping = trial, damping / 8
        trace.add(point, weights)
        if now - misfit(point) < 0.02 and damping < 0.1:
            break
    return _resolved(point, scale)


def _step(point: Point, weights: Weights, damping: float) -> Point | None:
    grid, problem, theta = point.grid, point.grid.problem, point.theta
    starts, states = point.coefs[grid.starts], point.process.states.reshape(-1, problem.n_states)
    by_factor = ((states.min(0) > -1e-6 * weights.state_scale) & (starts > 0).all(0)) | (states.max(0) < 0)
    by_factor[problem.process.logged] = False
    units = np.where(by_factor, np.abs(starts).mean(0), weights.state_scale)
    per_group = weights.precision @ problem.variation / problem.n_groups
    step = Step(point, weights, LEAST_RIDGE + damping * (weights.state_scale / units) ** 2 / per_group)
    reach = np.where(theta == 0, np.inf, _MOST_LOG_CHANGE * np.abs(theta))
    low, high = np.maximum(problem.low - theta, -reach), np.minimum(problem.high - theta, reach)
    low = np.where((theta > 0) & (problem.low == 0), -reach, low)
    change = step.joint.minimise(damping * np.where(theta == 0, step.joint.diagonal, theta**-2.0), low, high)
    theta = np.clip(np.where(theta == 0, change, theta * np.exp(change / theta)), problem.low, problem.high)
    moves = step.coefficient_change(change)[grid.starts]
    factors = np.exp(np.clip(moves / starts, -2 * _MOST_LOG_CHANGE, 2 * _MOST_LOG_CHANGE))
    return simulated(grid, theta, np.where(by_factor, starts * factors, starts + moves))
