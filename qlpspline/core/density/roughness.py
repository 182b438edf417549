"""The latent block of the unknown functions: each one's second differences are normal, with variance 1/λ.

Their terms stay in θ, so that every descent finds their mode along with the other parameters. Integrating
them out adds the log-determinant of the information. `fitting/smoothness.py` chooses λ by that, and leaves
here, as `powers`, what it does to the parameters of the noise.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.linear.arrow import Layout
from qlpspline.core.splines.pspline import PSpline

_LOOSE_BEND = 0.1
"""A large second difference, as a share of the function."""
_USUAL_SHARE = 0.25
"""The share of its penalised terms that a function is taken to spend, until a fit shows how many it does."""


class Penalty(NamedTuple):
    spline: PSpline
    level: float
    """The function's typical size; NaN until one has been found."""
    weight: float
    """λ."""
    first: int = 0
    """The position of its first term, among the q values that a group sees."""

    @property
    def columns(self) -> Array:
        return self.first + np.arange(self.spline.n_terms)

    @property
    def unit(self) -> float:
        """A large change in its spline."""
        return 1.0 if self.spline.positive or np.isnan(self.level) else abs(self.level)

    @property
    def loose_weight(self) -> float:
        """A λ that lets it go through a few cycles in its span."""
        return (_LOOSE_BEND * self.unit) ** -2

    def on(self, spline: PSpline) -> "Penalty":
        """The same penalty on ∫ f″², for other knots."""
        return self._replace(spline=spline, weight=self.weight * (self.spline.width / spline.width) ** 3)

    def jet(self, theta: Array, layout: Layout) -> Array:
        """[group, rank, q + 1] of the second differences. A shared function counts in the first group."""
        rows, columns = self.spline.roughness, self.columns
        jet = np.zeros((len(layout.index), len(rows), len(layout.varying) + 1))
        counted = layout.is_first[:, self.first]
        jet[counted, :, self.first : columns[-1] + 1] = rows[:, :-1]
        jet[counted, :, -1] = theta[layout.index[counted][:, columns]] @ rows[:, :-1].T + rows[:, -1]
        return jet

    def rank(self, layout: Layout) -> int:
        """The number of directions in θ that it penalises."""
        return len(self.spline.roughness) * int(layout.is_first[:, self.first].sum())


@dataclass(frozen=True)
class Roughness:
    penalties: tuple[Penalty, ...]
    powers: Array | None = None
    """[size]: the slope of the log-determinant in the logarithm of each parameter of the noise."""

    @property
    def weights(self) -> Array:
        return np.array([penalty.weight for penalty in self.penalties])

    def weighted(self, weights: Array, powers: Array | None = None) -> "Roughness":
        pairs = zip(self.penalties, weights.tolist(), strict=True)
        penalties = tuple(penalty._replace(weight=weight) for penalty, weight in pairs)
        return replace(self, penalties=penalties, powers=powers)

    def units(self, layout: Layout) -> Array:
        """[size]: a large change in each term, and zero for the other entries of θ."""
        units = np.zeros(len(layout.varying))
        for penalty in self.penalties:
            units[penalty.columns] = penalty.unit
        return units[layout.parameter]

    def n_spared(self, layout: Layout) -> float:
        """A guess at the degrees of freedom that the penalties spare."""
        return (1 - _USUAL_SHARE) * sum(penalty.rank(layout) for penalty in self.penalties)

    def jet(self, theta: Array, layout: Layout) -> Array:
        """[group, row, q + 1], whose values' squares sum to the penalty."""
        return np.hstack([penalty.weight**0.5 * penalty.jet(theta, layout) for penalty in self.penalties])

    def noise_rows(self, theta: Array, layout: Layout) -> tuple[float, Array]:
        """Σ power · log |θ|, and a jet [group, row, q + 1] with that gradient and a curvature as large."""
        assert self.powers is not None
        at = np.flatnonzero(self.powers)
        columns, rows = np.unique(layout.parameter[at], return_inverse=True)
        group = at - layout.index[0, layout.parameter[at]]
        jet = np.zeros((len(layout.index), len(columns), len(layout.varying) + 1))
        root = np.sqrt(np.abs(self.powers[at]) / 2)
        jet[group, rows, layout.parameter[at]] = root / theta[at]
        jet[group, rows, -1] = root * np.sign(self.powers[at])
        return float(self.powers[at] @ np.log(np.abs(theta[at]))), jet

    def log_density(self, thetas: Array, layout: Layout) -> Array:
        """The log-density of [n, size], but for a constant."""
        total = np.zeros(len(thetas))
        for penalty in self.penalties:
            rows, counted = penalty.spline.roughness, layout.is_first[:, penalty.first]
            terms = thetas[:, layout.index[counted][:, penalty.columns]]
            total -= penalty.weight * ((terms @ rows[:, :-1].T + rows[:, -1]) ** 2).sum((1, 2)) / 2
        return total

    def typical(self, theta: Array, layout: Layout) -> Array:
        """θ with the least rough function of its level wherever it has none."""
        theta = theta.copy()
        for penalty in self.penalties:
            at, level = layout.index[:, penalty.columns], np.nan_to_num(penalty.level, nan=1.0)
            theta[at] = np.where(np.isnan(theta[at]), penalty.spline.typical(level), theta[at])
        return theta

    def scaled(self, theta: Array, layout: Layout, factors: Array) -> Array:
        """θ times the factors [q], where each function has the factor of its first term as a whole."""
        scaled = theta * factors[layout.parameter]
        for penalty in self.penalties:
            spline, at, factor = penalty.spline, layout.index[:, penalty.columns], factors[penalty.first]
            scaled[at] = theta[at] * (1.0 if spline.positive else abs(factor) if spline.direction else factor)
            scaled[at[:, : spline.n_levels]] += spline.positive * np.log(abs(factor))
        return scaled
