"""Coordinates without bounds, in which a posterior has light tails and its ridges are nearly straight."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from qlpspline.core.arrays import Array


@dataclass(frozen=True)
class Space:
    """A logit between two bounds, a logarithm from one, and without any asinh(value/knee)."""

    low: Array
    high: Array
    knee: Array

    def _select(self, both: Array, from_low: Array, from_high: Array, free: Array) -> Array:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        return np.where(has_low, np.where(has_high, both, from_low), np.where(has_high, from_high, free))

    def values(self, z: Array) -> Array:
        low, high = self.low, self.high
        between = np.where(
            z < 0, low + (high - low) * special.expit(z), high - (high - low) * special.expit(-z)
        )
        return self._select(between, low + np.exp(z), high - np.exp(-z), self.knee * np.sinh(z))

    def positions(self, values: Array) -> Array:
        above, below = np.log(values - self.low), np.log(self.high - values)
        return self._select(above - below, above, -below, np.arcsinh(values / self.knee))

    def log_slopes(self, z: Array) -> Array:
        """The logarithms of the slopes of `values`."""
        between = np.log(self.high - self.low) + special.log_expit(z) + special.log_expit(-z)
        return self._select(between, z, -z, np.log(self.knee / 2) + np.logaddexp(z, -z))
