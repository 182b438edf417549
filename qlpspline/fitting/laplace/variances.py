"""How well the variances φ are known, and what follows for the intervals of θ.

The covariance V of θ is computed at the estimated φ. To first order, log V changes by g·δφ, where g is the
mean over θ's directions. So V is as uncertain as a mean square on ν = 2/(gᵀCg) degrees of freedom, where C is
the covariance of φ (Satterthwaite). Maximum likelihood also makes V too small, by the share b = gᵀC a/2,
where a is the gradient of the term by which the restricted likelihood differs. In a regression on n points
and k parameters these are ν = n and b = k/n, and the right quantile is that of t on ν(1 − b), over √(1 − b).
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq

from qlpspline.core.arrays import Array
from qlpspline.fitting.optimise.differences import as_quadratic, inverse_of

from .paths import Mode

_LEVEL = 0.975
"""The degrees of freedom are those at which Student's t has the right quantile here."""
_LEAST_DF, _MOST_BIAS = 4.0, 0.5
"""Beyond these the first order says nothing."""
_RIDGE = 1e-10
"""Keeps the information definite."""


class Doubts(NamedTuple):
    noise: Array
    """Wald's χ² for each σ² being zero."""
    drift: float
    """That for all process noise being zero."""
    df: float
    """Of Student's t."""


def doubts(mode: Mode) -> Doubts:
    """Every variance counts as free, even one that lies at zero."""
    unknowns, quadratic = mode.likelihood.unknowns, as_quadratic(mode, mode.information)
    at, split = np.concatenate([unknowns.noise_at, unknowns.drift_at]), len(unknowns.noise_at)
    ridge, each = _RIDGE * quadratic.diagonal + 1e-250, np.arange(len(mode.psi))
    covariance = np.array([quadratic.solve(ridge, (each == k).astype(float))[at] for k in at])
    errors = np.sqrt(covariance.diagonal())
    scores, correlation = mode.psi[at] / errors, covariance / errors / errors[:, None]
    if not np.isfinite(correlation).all():
        return Doubts(np.zeros(split), 0.0, _LEAST_DF)
    drift = scores[split:] @ np.linalg.lstsq(correlation[split:, split:], scores[split:])[0]
    return Doubts(scores[:split] ** 2, float(drift), _degrees_of_freedom(mode, covariance))


def _degrees_of_freedom(mode: Mode, covariance: Array) -> float:
    unknowns = mode.likelihood.unknowns
    kind, losses = unknowns.layout.parameter, mode.information_losses()
    is_variance, is_theta = mode.is_variance, kind < unknowns.starts.start
    both, starts = (
        inverse_of(mode, mode.information, held) for held in (is_variance, is_variance | is_theta)
    )
    absorbed, by_starts = (np.einsum("gij,vgij->v", inverse.blocks(), losses) for inverse in (both, starts))
    count = np.count_nonzero(is_theta & ~both.undetermined)
    slope = (absorbed - by_starts) / count if count else absorbed / max(len(kind) - len(absorbed), 1)
    df = 2 / (slope @ covariance @ slope + 1e-12)
    kept = 1 - np.clip(slope @ covariance @ absorbed / 2, 0.0, _MOST_BIAS)
    quantile = special.stdtrit(df * kept, _LEVEL) / np.sqrt(kept)
    if not quantile < special.stdtrit(_LEAST_DF, _LEVEL):
        return _LEAST_DF
    return float(brentq(lambda own: special.stdtrit(own, _LEVEL) - quantile, _LEAST_DF, 2 * df))
