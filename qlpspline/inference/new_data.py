"""New measurements of the fitted curves, for `simulate` and the bootstrap."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import qlpspline._arguments as arguments
from qlpspline.core.function import Array
from qlpspline.inference.runner import read_seed
from qlpspline.model.fit import Fit


@dataclass(frozen=True)
class Sampler:
    """Draws [row, column] on the scale of the noise, so after any transform; zero where not measured."""

    fitted: Array
    weights: Array
    sigma: Array
    pools: list[Array] | None
    """For each column, residuals of weight 1 to draw from; None to draw from the normal."""

    def __call__(self, rng: np.random.Generator) -> Array:
        values = np.zeros_like(self.fitted)
        for column, sigma in enumerate(self.sigma):
            rows = np.flatnonzero(self.weights[:, column])
            if self.pools is None:
                noise = sigma * rng.standard_normal(len(rows))
            else:
                noise = rng.choice(self.pools[column], len(rows))
            values[rows, column] = self.fitted[rows, column] + noise / np.sqrt(self.weights[rows, column])
        return values


def make_sampler(fit: Fit, kind: str) -> Sampler:
    resampled = arguments.choice(kind, ("parametric", "residual"), "kind") == "residual"
    sigma = fit.estimate.weights.precision**-0.5
    return Sampler(fit.fitted, fit.design.problem.weights, sigma, _pools(fit) if resampled else None)


def _pools(fit: Fit) -> list[Array]:
    """Centred, and inflated for the degrees of freedom that the fit took."""
    weights = fit.design.problem.weights
    scaled = fit.residuals * np.sqrt(weights * fit.design.problem.nobs / max(fit.df_resid, 0.5))
    pools = [column[weight > 0] for column, weight in zip(scaled.T, weights.T, strict=True)]
    if fit.design.problem.pooled:
        pools = [np.concatenate(pools)] * len(pools)
    return [pool - pool.mean() for pool in pools]


def simulate(fit: Fit, repetitions: int, kind: str, seed: Any) -> list[Array]:
    """[row, column] each, on the data's scale; NaN where not measured. The bootstrap draws the same."""
    draw, problem = make_sampler(fit, kind), fit.design.problem
    seeds = read_seed(seed).spawn(arguments.count(repetitions, "repetitions", 1))
    drawn = (problem.observation.untransformed(draw(np.random.default_rng(each))) for each in seeds)
    return [np.where(problem.weights > 0, values, np.nan) for values in drawn]
