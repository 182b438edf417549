"""A measurement whose mean is itself uncertain: its distribution, quantiles and quantile residuals."""

from typing import NamedTuple

import numpy as np
from scipy import special

from qlpspline.core.arrays import Array

from .families import Family

_NODES = special.ndtri((np.arange(64) + 0.5) / 64)
_NODES /= _NODES.std()
"""Equally likely values of the mean's error. Unlike Gauss's nodes, they also suit far narrower noise."""
_BISECTIONS = 60


class Mixture(NamedTuple):
    """`error` is the mean's standard error. A count's mean is taken as log-normal, any other as normal."""

    family: Family
    mean: Array
    scale: Array
    error: Array | float = 0.0

    def _means(self) -> Array:
        if not np.any(self.error):
            return self.mean[None]
        nodes = _NODES[:, None]
        if not self.family.is_count:
            return self.mean + nodes * self.error
        relative = np.sqrt(np.log1p((self.error / np.maximum(self.mean, self.error * 1e-3 + 1e-300)) ** 2))
        return self.mean * np.exp(nodes * relative)

    def cdf(self, y: Array) -> Array:
        return self.family.cdf(y, self._means(), self.scale).mean(0)

    def survival(self, y: Array) -> Array:
        return self.family.survival(y, self._means(), self.scale).mean(0)

    def quantile(self, share: Array | float) -> Array:
        """The least y at which `cdf` reaches the share; infinite where the error is."""
        reach = self.family.spread(self.mean, self.scale) + self.error + self.family.is_count
        low, high = np.full((2, len(self.mean)), [[-20.0], [20.0]])
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reached = self.cdf(self.mean + reach * np.sinh(middle)) >= share
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        found = np.where(
            np.isinf(self.error), np.where(share < 0.5, -np.inf, np.inf), self.mean + reach * np.sinh(high)
        )
        return np.maximum(np.round(found), 0.0) if self.family.is_count else found

    def residuals(self, y: Array, sides: Array, uniform: Array) -> Array:
        """Standard normal under the model (Dunn and Smyth, 1996). `uniform` places counts and tails."""
        before = y - self.family.is_count
        below = np.where(sides < 0, 0.0, self.cdf(before)), np.where(sides > 0, 1.0, self.cdf(y))
        above = np.where(sides < 0, 1.0, self.survival(before)), np.where(sides > 0, 0.0, self.survival(y))
        # The smaller tail keeps its digits.
        lower, upper = (
            np.maximum((1 - uniform) * one + uniform * other, 1e-300) for one, other in (below, above)
        )
        return np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))
