"""Posteriors whose likelihood is marginal: over curves that drift, or over the groups' deviations.

The values are the likelihood's own ψ. A standard deviation has a flat prior, and so has a matrix of
correlations.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.mesh import moved
from qlpspline.core.collocation.step import Step
from qlpspline.core.linear.arrow import Inverse
from qlpspline.fitting.laplace import groups as mixed
from qlpspline.fitting.laplace import paths as drift
from qlpspline.fitting.laplace.drift_optimum import on_knots
from qlpspline.fitting.laplace.mixed_optimum import given_psi
from qlpspline.fitting.result import Estimate

from .targets import Target


@dataclass(frozen=True)
class Drifting(Target):
    """ψ is θ, and then the variances of the process."""

    mode: drift.Mode

    def _at(self, psi: Array) -> drift.Mode | None:
        return self.mode.near(psi) or self.mode.likelihood.at(psi, self.mode.coefs)

    def log_prior(self, values: Array) -> Array:
        return super().log_prior(values) - np.log(values[:, self.problem.layout.size :]).sum(1) / 2

    def log_likelihood(self, values: Array) -> Array:
        modes = map(self._at, values)
        return np.array(
            [np.nan if own is None else (own.point.prior_cost - own.deviance) / 2 for own in modes]
        )

    def finer(self) -> Self:
        return replace(self, mode=on_knots(self.mode, self.mode.point.grid.basis.halved()) or self.mode)

    def conditional(self, psi: Array) -> tuple[Estimate, Inverse] | None:
        """The fit if ψ were known."""
        if (mode := self._at(psi)) is None:
            return None
        step = Step(Point(mode.point.grid, mode.coefs, mode.point.theta), mode.weights)
        return Estimate.at(step), Inverse.zero(self.problem.layout)


@dataclass(frozen=True)
class Mixed(Target):
    mode: mixed.Mode

    def log_prior(self, values: Array) -> Array:
        unknowns = self.mode.likelihood.unknowns
        r = len(unknowns.random.own)
        factors = np.log(values[:, unknowns.n_fixed :][:, :r])
        if not unknowns.is_full:
            return super().log_prior(values) - factors.sum(1) / 2
        variances = np.log([unknowns.covariance(psi).diagonal() for psi in values])
        return super().log_prior(values) + factors @ np.arange(r)[::-1] - r / 2 * variances.sum(1)

    def log_likelihood(self, values: Array) -> Array:
        return -np.array([self.mode.rough_deviance(psi) for psi in values]) / 2

    def finer(self) -> Self:
        point = moved(self.mode.point, self.mode.point.grid.basis.halved())
        return replace(self, mode=self.mode.on(point, self.mode.weights.state_scale) or self.mode)

    def conditional(self, psi: Array) -> tuple[Estimate, Inverse] | None:
        """The fit if ψ were known."""
        mode = self.mode.near(psi)
        return None if mode is None else given_psi(mode)
