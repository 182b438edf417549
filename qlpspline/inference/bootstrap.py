"""The bootstrap: new noise on the fitted curves, and a refit that starts from them."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import qlpspline._arguments as arguments
from qlpspline._arguments import read_alpha
from qlpspline._errors import ConvergenceWarning
from qlpspline.core.function import Array
from qlpspline.fitting.estimate import Estimate
from qlpspline.inference.refitting import require_converged, try_refit
from qlpspline.inference.runner import replicate
from qlpspline.model.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """`params` has a row per refit, all NaN for the `n_failed` that did not converge."""

    params: pd.DataFrame
    n_failed: int
    _undetermined: Array

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the refits; infinite for a parameter that is not identifiable."""
        # A refit leaves such a parameter near its start, which would pass for precision.
        return self.params.std().mask(self._undetermined, np.inf)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, with the lower limits in column 0 and the upper in column 1."""
        tail = read_alpha(alpha) / 2
        low, high = self.params.quantile(tail), self.params.quantile(1 - tail)
        return pd.DataFrame(
            {0: low.mask(self._undetermined, -np.inf), 1: high.mask(self._undetermined, np.inf)}
        )

    def __repr__(self) -> str:
        return f"<Bootstrap: {len(self.params)} refits, of which {self.n_failed} failed>"


@dataclass(frozen=True)
class _Resampler:
    """Works on the scale of the noise, so after any transform."""

    estimate: Estimate
    fitted: Array
    pools: list[Array] | None
    """For each column, residuals of weight 1 to draw from; None to draw from the normal."""
    corrected: bool

    def __call__(self, rng: np.random.Generator) -> Array | None:
        problem = self.estimate.problem
        values = np.zeros_like(problem.values)
        for column, sigma in enumerate(self.estimate.weights.precision**-0.5):
            rows = np.flatnonzero(problem.weights[:, column])
            if self.pools is None:
                noise = sigma * rng.standard_normal(len(rows))
            else:
                noise = rng.choice(self.pools[column], len(rows))
            values[rows, column] = self.fitted[rows, column] + noise / np.sqrt(problem.weights[rows, column])
        again = try_refit(self.estimate, replace(problem, values=values), self.corrected)
        if again is None:
            warnings.warn("The refit did not converge.", ConvergenceWarning, stacklevel=1)
        return None if again is None else again.theta


def _pools(fit: Fit) -> list[Array]:
    """Centred, and inflated for the degrees of freedom that the fit took."""
    weights = fit.design.problem.weights
    scaled = fit.residuals * np.sqrt(weights * fit.design.problem.nobs / max(fit.df_resid, 0.5))
    pools = [column[weight > 0] for column, weight in zip(scaled.T, weights.T, strict=True)]
    if fit.design.problem.pooled:
        pools = [np.concatenate(pools)] * len(pools)
    return [pool - pool.mean() for pool in pools]


def bootstrap(fit: Fit, n: int, kind: str, **running: Any) -> Bootstrap:
    resampled = arguments.choice(kind, ("parametric", "residual"), "kind") == "residual"
    n = arguments.count(n, "n", 2)
    require_converged(fit, "The bootstrap")
    estimate, pools = fit.estimate, _pools(fit) if resampled else None
    undetermined = estimate.inverse.undetermined
    # The records would only add to what each worker is sent.
    draw = _Resampler(replace(estimate, records=[]), fit.fitted, pools, fit.method != "paper")
    run = replicate(draw, n, **running)
    params = run.table.reindex(columns=range(len(estimate.theta))).set_axis(list(fit.design.labels), axis=1)
    return Bootstrap(params, len(run.failures), undetermined)
