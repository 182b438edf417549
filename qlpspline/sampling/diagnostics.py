"""Effective sample sizes and R-hat on ranks, as in Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Draws are [chain, draw].
"""

import numpy as np
from scipy import fft, special

from qlpspline.core.arrays import Array


def ranks(values: Array) -> Array:
    """Normal scores, down each column. Ties share theirs."""
    ordered = np.sort(values, axis=0)
    pairs = zip(ordered.T, values.T, strict=True)
    middle = np.array(
        [(np.searchsorted(one, each) + np.searchsorted(one, each, "right") + 1) / 2 for one, each in pairs]
    )
    return special.ndtri((middle.T - 3 / 8) / (len(values) + 1 / 4))


def _halved(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _scores(draws: Array) -> Array:
    return ranks(draws.reshape(-1, 1)).reshape(draws.shape)


def _variances(draws: Array) -> tuple[float, float]:
    """Within the chains, and in all."""
    within = draws.var(1, ddof=1).mean()
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(1).var(ddof=1)


def _effective_size(draws: Array) -> float:
    """The effective sample size, with Geyer's initial monotone sequence."""
    (within, total), length = _variances(draws), draws.shape[1]
    if not total > 0:
        return 0.0
    power = np.abs(fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - fft.irfft(power)[:, :length].mean(0) / length) / total
    correlations[0] = 1.0
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(1)
    return float(
        draws.size
        / max(2 * np.minimum.accumulate(np.maximum(pairs, 0.0)).sum() - 1, 1 / np.log10(draws.size))
    )


def bulk_size(draws: Array) -> float:
    return _effective_size(_scores(_halved(draws)))


def tail_size(draws: Array) -> float:
    return min(_effective_size(_halved(1.0 * (draws <= limit))) for limit in np.quantile(draws, [0.05, 0.95]))


def r_hat(draws: Array) -> float:
    both = (_variances(_scores(_halved(each))) for each in (draws, np.abs(draws - np.median(draws))))
    return float(max(np.sqrt(total / within) if within > 0 else np.inf for within, total in both))
