"""Parameters that differ at random between groups.

Each has two places in θ: its typical value, which no equation reads, and the groups' own values, which stand
last. A group's deviation η is its own value less the typical one, or the logarithm of their ratio.
"""

from dataclasses import dataclass

import numpy as np

from qlpspline.core.arrays import Array


@dataclass(frozen=True)
class RandomEffects:
    """`typical` and `individual` are positions among the q values that a group sees."""

    typical: Array
    individual: Array
    logged: Array
    is_full: bool
    """Whether the deviations may be correlated."""
    whitening: Array | None = None
    """A matrix that makes η standard normal. With it, η gives rows of the least-squares step."""

    @property
    def spread(self) -> "Spread":
        return Spread(len(self.individual), self.is_full)

    def held(self, values: Array) -> Array:
        """[..., r] on the scale on which they are normal."""
        return np.where(self.logged, np.log(np.where(self.logged, values, 1.0)), values)

    def natural(self, held: Array) -> Array:
        return np.where(self.logged, np.exp(np.where(self.logged, held, 0.0)), held)

    def slopes(self, values: Array) -> Array:
        """The derivative of `natural`, where it gives these values."""
        return np.where(self.logged, values, 1.0)

    def deviations(self, table: Array) -> Array:
        """η as [..., r], from θ as [..., q]."""
        return self.held(table[..., self.individual]) - self.held(table[..., self.typical])

    def placed(self, theta: Array, index: Array, deviations: Array | float) -> Array:
        """θ as [..., size] with the groups' own values at η, which is [..., group, r]."""
        theta = theta.copy()
        theta[..., index[:, self.individual]] = self.natural(
            self.held(theta[..., index[:, self.typical]]) + deviations
        )
        return theta

    def jet(self, table: Array) -> Array:
        """[group, r, q + 1]: of the whitened η."""
        assert self.whitening is not None
        jet, each = (
            np.zeros((len(table), len(self.individual), table.shape[1] + 1)),
            np.arange(len(self.individual)),
        )
        for sign, at in ((1, self.individual), (-1, self.typical)):
            jet[:, each, at] = sign / self.slopes(table[:, at])
        jet[..., -1] = self.deviations(table)
        return self.whitening @ jet


class Spread:
    """The covariance Ω = T D Tᵀ of r deviations as a vector: D's diagonal, then T's entries below its own.

    T is a unit triangle, and the identity unless Ω `is_full`. A spread of zero is then a point on a bound.
    """

    def __init__(self, r: int, is_full: bool) -> None:
        self.r, self.is_full, self._below = r, is_full, np.tril_indices(r if is_full else 0, -1)
        self.size = r + len(self._below[0])

    def vector(self, covariance: Array) -> Array:
        triangle, rest = np.eye(self.r), covariance.copy()
        for k in range(self.r):
            if rest[k, k] > 1e-12 * covariance[k, k]:
                triangle[k + 1 :, k] = rest[k + 1 :, k] / rest[k, k]
                rest[k + 1 :, k + 1 :] -= np.outer(triangle[k + 1 :, k], rest[k + 1 :, k])
        return np.append(np.maximum(rest.diagonal(), 0.0), triangle[self._below])

    def sizes(self, deviations: Array) -> Array:
        """The typical size of each entry, from that of each deviation."""
        return np.append(deviations**2, (deviations[:, None] / deviations)[self._below])

    def _factors(self, vector: Array) -> tuple[Array, Array]:
        triangle = np.eye(self.r)
        triangle[self._below] = vector[self.r :]
        return triangle, vector[: self.r]

    def covariance(self, vector: Array) -> Array:
        triangle, diagonal = self._factors(vector)
        return triangle * diagonal @ triangle.T

    def slopes(self, vector: Array) -> Array:
        """[entry, r, r]: the derivatives of Ω."""
        (triangle, diagonal), (row, column) = self._factors(vector), self._below
        halves = np.eye(self.r)[row, :, None] * (triangle * diagonal).T[column, None]
        return np.concatenate([triangle.T[..., None] * triangle.T[:, None], halves + halves.swapaxes(1, 2)])

    def log_flat_prior(self, vectors: Array) -> Array:
        """The log-density of [n, entry] under flat priors on the standard deviations and the correlations."""
        factors = np.log(vectors[:, : self.r])
        if not self.is_full:
            return -factors.sum(1) / 2
        variances = np.log([self.covariance(vector).diagonal() for vector in vectors])
        return factors @ np.arange(self.r)[::-1] - self.r / 2 * variances.sum(1)
