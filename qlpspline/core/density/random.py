"""Parameters that differ at random between groups.

Each has two places in θ: its typical value, which no equation reads, and the groups' own values, which stand
last. A group's deviation η is its own value less the typical one, or the logarithm of their ratio.
"""

from dataclasses import dataclass

import numpy as np

from qlpspline.core.arrays import Array


@dataclass(frozen=True)
class RandomEffects:
    """`typical` and `own` are positions among the q values that a group sees."""

    typical: Array
    own: Array
    logged: Array
    whitening: Array | None = None
    """A matrix that makes η standard normal. With it, η gives rows of the least-squares step."""

    def held(self, values: Array) -> Array:
        """[..., r] on the scale on which they are normal."""
        return np.where(self.logged, np.log(np.where(self.logged, values, 1.0)), values)

    def natural(self, held: Array) -> Array:
        return np.where(self.logged, np.exp(np.where(self.logged, held, 0.0)), held)

    def slopes(self, values: Array) -> Array:
        """Of `natural`, where it gives these values."""
        return np.where(self.logged, values, 1.0)

    def deviations(self, table: Array) -> Array:
        """η as [..., r], from θ as [..., q]."""
        return self.held(table[..., self.own]) - self.held(table[..., self.typical])

    def placed(self, theta: Array, index: Array, deviations: Array | float) -> Array:
        """θ as [..., size] with the groups' own values at η, which is [..., group, r]."""
        theta = theta.copy()
        theta[..., index[:, self.own]] = self.natural(
            self.held(theta[..., index[:, self.typical]]) + deviations
        )
        return theta

    def jet(self, table: Array) -> Array:
        """[group, r, q + 1]: of the whitened η."""
        assert self.whitening is not None
        jet, each = np.zeros((len(table), len(self.own), table.shape[1] + 1)), np.arange(len(self.own))
        for sign, at in ((1, self.own), (-1, self.typical)):
            jet[:, each, at] = sign / self.slopes(table[:, at])
        jet[..., -1] = self.deviations(table)
        return self.whitening @ jet
