"""The null distribution of a likelihood ratio whose fuller fit has searched for a time.

If nothing happens, the time has no meaning, and the search picks the best of many places. The ratio is then
the largest of many correlated χ² (Davies, 1987). To first order each is the squared length of the noise in
the directions that the fuller model adds with its time in one gap, so normal noise gives the distribution.
"""

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.step import Step
from qlpspline.fitting.driver import solution_at
from qlpspline.model.fit import Fit
from qlpspline.model.hints import make_starts

_DRAWS, _MOST_PLACES = 20_000, 120
"""The draws give a p-value of 0.05 to 3%. So many places are well correlated, however many the gaps."""
_FLAT = 1e-7
"""A direction that is this short, among those of length one, is no further one."""


def scan_pvalue(full: Fit, restricted: Fit, parameter: int, ratio: float, df: int) -> float:
    """The p-value where the shared `parameter` sets the time, and `df` other unknowns are added with it."""
    estimate, rng = full.estimate, np.random.default_rng(0)
    problem, starts = estimate.problem, make_starts(estimate.problem, estimate.theta)
    estimated, gaps = next(each for each in starts.estimated_times if each[0].parameter == parameter)
    # Neighbouring places are least alike near the ends of the record.
    shares = np.sin(np.linspace(0, np.pi / 2, _MOST_PLACES)) ** 2 * (1 - 1e-9)
    chosen = (
        np.arange(gaps.count) if gaps.count <= _MOST_PLACES else np.unique((shares * gaps.count).astype(int))
    )
    common, added = _basis(_directions(restricted.estimate.step)), []
    for gap in chosen:
        theta = starts.timed(estimate.theta, estimated, gaps.at((gap + 0.5) / gaps.count))
        if point := solution_at(estimate, theta, estimate.held_initial):
            directions = _directions(Step(point, estimate.weights))
            directions = np.delete(directions, problem.layout.index[0, parameter], axis=1)
            added.append(_basis(directions - common @ (common.T @ directions))[:, :df])
    span = _basis(np.hstack(added))
    noise = rng.standard_normal((_DRAWS, span.shape[1]))
    gains = np.max([((noise @ (span.T @ each)) ** 2).sum(1) for each in added], axis=0)
    if np.isfinite(full.df_inference):
        total = (noise**2).sum(1) + rng.gamma(
            max(problem.nobs - common.shape[1] - span.shape[1], 0) / 2, 2, _DRAWS
        )
        gains = -problem.nobs * np.log1p(-gains / total)
    return float((1 + (gains >= ratio).sum()) / (1 + _DRAWS))


def _directions(step: Step) -> Array:
    """[measurement, unknown], of length one: how θ and then the free initial values move the fit."""
    grid, (rows, weight) = step.point.grid, step.terms[0]
    problem, root = grid.problem, np.sqrt(weight)[..., None]
    row, column = np.nonzero(problem.weights)
    parts = [(step.residuals[0][..., :-1], problem.layout.index)]
    if not step.rigid:
        starts = rows.apply(step.covariance_factor)
        parts.append((starts, np.arange(problem.n_groups * starts.shape[-1]).reshape(problem.n_groups, -1)))
    found = [np.zeros((len(row), index.max(initial=-1) + 1)) for _, index in parts]
    for whole, (slopes, index) in zip(found, parts, strict=True):
        whole[np.arange(len(row))[:, None], index[problem.group[row]]] = grid.by_row(slopes * root)[
            row, column
        ]
    directions = np.hstack(found)
    return directions / (np.linalg.norm(directions, axis=0) + 1e-300)


def _basis(directions: Array) -> Array:
    """Orthonormal columns with the same span, the longest first."""
    vectors, lengths, _ = np.linalg.svd(directions, full_matrices=False)
    return vectors[:, lengths > _FLAT]
