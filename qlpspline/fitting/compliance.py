"""Step (d) of Algorithm 1: γ by Schall's rule, or by a criterion, on the linearised system."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from qlpspline.core.function import Array
from qlpspline.core.linearisation import Point
from qlpspline.core.step import Step, Weights

from .estimate import Compliance, inverse_hessian
from .noise import deviance
from .scales import ceiling

RULES = ("schall", "aic", "bic", "gcv", "cv")
MOST_DIMENSION = 0.75
"""As a share of N. Beyond it a criterion rewards a curve for passing through every point."""


def linearised_penalties(step: Step) -> Array:
    """PEN_j of the new coefficients, for the same θ."""
    residual = step.residuals[-1][..., -1]
    return np.einsum("ipj,ipj->j", residual * step.point.grid.nodes.weight, residual)


def select(step: Step, choice: Compliance, extra_dimension: float, first: bool) -> Array:
    """The next γ. Schall's rule adds `extra_dimension` to ED; a criterion looks widely the `first` time."""
    compliance, selected = step.weights.compliance, choice.selected
    if not selected.any():
        return compliance
    blocks = np.eye(len(selected), dtype=bool)[selected] if choice.each else selected[None]
    highest = ceiling(step.point, step.weights)
    if choice.rule == "schall":
        return _schall(step, blocks, extra_dimension, highest)
    for block in blocks:
        compliance = _minimise(
            step.point, replace(step.weights, compliance=compliance), block, choice.rule, first
        )
    return compliance


def _schall(step: Step, blocks: Array, extra_dimension: float, highest: Array) -> Array:
    compliance, penalties = step.weights.compliance.copy(), linearised_penalties(step)
    for block in blocks:
        dimension = (step.edf if block.all() else _dimension_of(step, block)) + extra_dimension * block.mean()
        # The states of a block keep the ratios of their γ.
        shape = compliance[block] / compliance[block].max()
        level = max(dimension, 1e-6) / (shape @ penalties[block] + 1e-300)
        compliance[block] = shape * min(level, (highest[block] / shape).min())
    return compliance


def _dimension_of(step: Step, block: Array) -> float:
    """The states' share of ED: their free coefficients, less what their own penalties take."""
    grid, problem = step.point.grid, step.point.grid.problem
    count = grid.basis.size * block.sum()
    if problem.initial is not None:
        count -= problem.n_groups * block[problem.initial.states].sum()
    if problem.conditions is not None:
        count -= problem.n_groups * block[problem.conditions.state[problem.conditions.exact]].sum()
    taken = np.vdot(step.coefficient_covariance, step.point.process.gram(step.weights.compliance * block))
    return float(np.clip(count - taken, 0, step.edf))


def _minimise(point: Point, weights: Weights, block: Array, rule: str, first: bool) -> Array:
    def scaled(decades: float) -> Array:
        return weights.compliance * np.where(block, 10.0**decades, 1.0)

    def value(decades: float) -> float:
        try:
            return score(Step(point, replace(weights, compliance=scaled(decades))), rule)
        except np.linalg.LinAlgError:
            return 1e300

    top = float(np.log10((ceiling(point, weights) / weights.compliance)[block].min())) - 2
    grid = top - np.arange(0.0, 14.0, 0.5) if first else np.minimum([0.5, 0.0, -0.5], top)
    values = np.array([value(decades) for decades in grid])
    if first:
        # A fall that lasts until the curves near the points themselves counts only if there is no other.
        allowed = np.flatnonzero(values < 1e200)
        rises = allowed[1:][np.diff(values[allowed]) > 1e-9]
        values = values[: rises[-1] + 1] if len(rises) else values
    # Where the criterion is flat, the largest γ keeps the ODE.
    best = int(np.argmax(values <= values.min() + 1e-6))
    if grid[best] >= top or np.ptp(values) < 1e-6:
        return scaled(min(grid[best], top) if first or grid[best] >= top else 0.0)
    bounds = grid[best] - 0.5, min(grid[best] + 0.5, top)
    return scaled(minimize_scalar(value, bounds=bounds, method="bounded", options={"xatol": 1e-5}).x)


def score(step: Step, rule: str) -> float:
    """A criterion on the scale of a deviance, with θ at its best for this γ."""
    point, problem = step.point, step.point.grid.problem
    change = step.fit.minimise(
        1e-10 * step.fit.diagonal, problem.low - point.theta, problem.high - point.theta
    )
    sites, n = point.grid.data, problem.nobs
    residual = step.combine(step.residuals[0], sites.group, change)
    dimension = step.edf + problem.layout.size
    if not dimension < max(MOST_DIMENSION * n, problem.n_free_initial + problem.layout.size + 0.5):
        return 1e200 * (1 + np.nan_to_num(dimension))
    if rule == "cv":
        residual = residual / np.maximum(1 - leverages(step), 1e-6)
    elif rule == "gcv":
        residual = residual / max(1 - dimension / n, 1e-6)
    cost = {"aic": 2.0, "bic": np.log(n)}.get(rule, 0.0) * dimension
    return deviance(problem, np.einsum("ipc,ipc->c", residual * sites.weight, residual)) + float(cost)


def leverages(step: Step) -> Array:
    """[chunk, point, column]: the diagonal of the hat matrix, through α and through θ."""
    point, (rows, weight) = step.point, step.terms[0]
    sites, d = rows.sites, len(step.ridge)
    blocks = (
        step.coefficient_covariance if sites.interval is None else step.coefficient_covariance[sites.interval]
    )
    order = sites.values.shape[-1]
    halves = (sites.values @ blocks.reshape(len(blocks), order, -1)).reshape(
        *sites.values.shape[:2], d, order, d
    )
    states = np.einsum("ipjbk,ipb->ipjk", halves, sites.values)
    by_state = getattr(rows, "by_state", None)
    if by_state is None:
        own = np.einsum("ipjj->ipj", states)[..., point.grid.problem.observation.state]
    else:
        own = np.einsum("ipcj,ipjk,ipck->ipc", by_state, states, by_state)
    slopes = step.residuals[0][..., :-1]
    through_theta = ((slopes @ inverse_hessian(step).blocks()[sites.group, None]) * slopes).sum(-1)
    return weight * (own + through_theta)
