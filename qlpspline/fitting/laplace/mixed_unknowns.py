"""All that the likelihood of a population is maximised over, as one vector ψ.

It holds θ without the groups' own values of the random parameters, and then their covariance Ω = T D Tᵀ:
first the diagonal of D, and for a full Ω the entries of the unit triangle T. In those terms a spread of zero
is a point on a bound like any other.
"""

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.linear.arrow import Layout
from qlpspline.core.problem import Problem


class Unknowns:
    """`fixed`, `variances` and `spreads` are slices of the m values that one group sees."""

    def __init__(self, problem: Problem, is_full: bool) -> None:
        assert problem.random is not None
        self.problem, self.random, self.is_full = problem, problem.random, is_full
        r = len(self.random.own)
        self._below = np.tril_indices(r if is_full else 0, -1)
        count, extra = len(problem.layout.varying) - r, r + len(self._below[0])
        self.fixed, self.variances, self.spreads = slice(count), slice(count, count + r), slice(count, None)
        self.layout = Layout(
            np.append(problem.layout.varying[:count], np.zeros(extra, bool)), problem.n_groups
        )
        self.n_fixed = self.layout.size - extra
        """How many entries ψ and θ have in common, at their start."""
        self.low = np.concatenate([problem.low[: self.n_fixed], np.zeros(r), np.full(extra - r, -np.inf)])
        self.high = np.append(problem.high[: self.n_fixed], np.full(extra, np.inf))

    def vector(self, theta: Array, covariance: Array) -> Array:
        triangle, rest = np.eye(len(covariance)), covariance.copy()
        for k in range(len(rest)):
            if rest[k, k] > 1e-12 * covariance[k, k]:
                triangle[k + 1 :, k] = rest[k + 1 :, k] / rest[k, k]
                rest[k + 1 :, k + 1 :] -= np.outer(triangle[k + 1 :, k], rest[k + 1 :, k])
        psi = np.concatenate([theta[: self.n_fixed], rest.diagonal(), triangle[self._below]])
        return np.clip(psi, self.low, self.high)

    def sizes(self, of_theta: Array, spreads: Array) -> Array:
        """Typical sizes, from those of θ and of each deviation."""
        ratios = spreads[:, None] / spreads
        return np.concatenate([of_theta[: self.n_fixed], spreads**2, ratios[self._below]])

    def _factors(self, psi: Array) -> tuple[Array, Array]:
        diagonal, below = np.split(psi[self.n_fixed :], [len(self.random.own)])
        triangle = np.eye(len(diagonal))
        triangle[self._below] = below
        return triangle, diagonal

    def covariance(self, psi: Array) -> Array:
        triangle, diagonal = self._factors(psi)
        return triangle * diagonal @ triangle.T

    def covariance_slopes(self, psi: Array) -> Array:
        """[spread, r, r]: the derivatives of Ω."""
        (triangle, diagonal), (row, column) = self._factors(psi), self._below
        halves = np.eye(len(diagonal))[row, :, None] * (triangle * diagonal).T[column, None]
        return np.concatenate([triangle.T[..., None] * triangle.T[:, None], halves + halves.swapaxes(1, 2)])

    def theta(self, psi: Array, pulls: Array) -> Array:
        """With the deviations η = Ω a, from the `pulls` a as [group, r]."""
        theta = np.zeros(self.problem.layout.size)
        theta[: self.n_fixed] = psi[: self.n_fixed]
        return self.random.placed(theta, self.problem.layout.index, pulls @ self.covariance(psi))
