"""The marginal likelihood of a population, and its gradient.

Laplace's method at a group's most likely η, with Fisher's information F in place of the Hessian, gives

    −2 log L = deviance + ηᵀΩ⁻¹η + log det(I + ΩF).

F counts what η does to the noise as well as to the mean, so this is FOCE with interaction (Wang, 2007). F is
the Gauss-Newton block that each quasilinearised step has already.

The determinant c changes with the parameters through F. One more step for each parameter, in all groups at
once, gives ∂F, and with it the deviance's own Hessian O. With C = (I + ΩF)⁻¹Ω, ∂c = tr(C ∂F). As the mode
moves by δη = −(I + ΩO)⁻¹(Ω O δθ − δΩ a), c follows it (Almquist, Leander and Jirstrand, 2015).
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import final

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.step import Weights
from qlpspline.core.density.priors import prior_rows
from qlpspline.core.linear.arrow import Layout, Quadratic
from qlpspline.fitting.trace import Trace

from .expansion import Expansion, expand, with_higher
from .mixed_unknowns import Unknowns
from .subjects import SETTLED, Subjects, is_minimum, length, most_likely, newton, solved


@dataclass(frozen=True)
class MixedLikelihood:
    unknowns: Unknowns
    weights: Weights
    trace: Trace

    def curves(
        self, psi: Array, point: Point, pulls: Array, excess: Array | float
    ) -> tuple[Subjects, Array] | None:
        """At the mode, with its pulls, from rough curves at `unknowns.theta(psi, pulls)`."""
        first = solved(point, self.weights, self.trace)[0]
        return None if first is None else most_likely(self.unknowns, psi, first, pulls, excess, self.trace)

    def at(self, psi: Array, point: Point, pulls: Array, excess: Array | float = 0.0) -> "Mode | None":
        """None where the mode is not found."""
        try:
            found = self.curves(psi, point, pulls, excess)
            mode = found and Mode(self, psi, *found, expand(found[0]))
        except np.linalg.LinAlgError:
            return None
        return mode if mode and np.isfinite(mode.value + mode.gradient.sum()) else None


@final
class Mode:
    """A `Marginalised`. The last small move from its `subjects` to the mode is made to first order."""

    def __init__(
        self, likelihood: MixedLikelihood, psi: Array, subjects: Subjects, pulls: Array, about: Expansion
    ) -> None:
        self.likelihood, self.psi, self.subjects, unknowns = likelihood, psi, subjects, likelihood.unknowns
        self.covariance = omega = unknowns.covariance(psi)
        self._own = own = slice(-len(omega), None)
        is_stable = is_minimum(omega, about.information[:, own, own], about.observed[:, own, own])
        about = about._replace(observed=np.where(is_stable[:, None, None], about.observed, about.information))
        change = newton(omega, about.observed[:, own, own], pulls @ omega, about.gradient[:, own]) - pulls
        # At a corner of the likelihood, the move that is left is not small, and gains nothing.
        change *= length(omega, about.information[:, own, own], change)[:, None] < 10 * SETTLED
        self.pulls, moved = pulls + change, np.zeros(about.gradient.shape)
        moved[:, own] = change @ omega
        self._expansion = about.shifted(moved)
        self._gradient, self._information, self._observed, self._information_slopes, *_ = self._expansion
        self._widening = np.eye(len(omega)) + omega @ self._information[:, own, own]
        penalty = (self.pulls * (self.pulls @ omega)).sum(1)
        gained = ((about.gradient + self._gradient) * moved).sum(1) + penalty
        self.by_group = subjects.deviances[0] + gained + np.linalg.slogdet(self._widening)[1]
        """−2 log L."""
        self._prior = prior_rows(unknowns.problem.priors, psi)

    @property
    def point(self) -> Point:
        return self.subjects.point

    @property
    def weights(self) -> Weights:
        return self.likelihood.weights

    @property
    def layout(self) -> Layout:
        return self.likelihood.unknowns.layout

    @property
    def is_variance(self) -> Array:
        variances = self.likelihood.unknowns.variances
        return (variances.start <= self.layout.parameter) & (self.layout.parameter < variances.stop)

    @property
    def never_zero(self) -> Array:
        random = self.likelihood.unknowns.random
        return self.layout.index[0, random.typical[random.logged]]

    @property
    def deviance(self) -> float:
        """Without the terms that no fit changes."""
        return float(self.by_group.sum() - self.point.grid.problem.nobs * np.log(2 * np.pi))

    @property
    def value(self) -> float:
        return self.deviance + self._prior[0]

    @cached_property
    def conditional(self) -> Array:
        """C as [group, r, r]: the covariance of η, given the group's data."""
        return np.linalg.solve(self._widening, self.covariance[None])

    @cached_property
    def _chain(self) -> Array:
        """[q, fixed]: how a group's parameters follow the fixed ones, for given η."""
        unknowns = self.likelihood.unknowns
        random, chain = unknowns.random, np.eye(self._gradient.shape[1])[:, unknowns.fixed].copy()
        chain[random.own, random.typical] = 1 / random.slopes(self.psi[self.layout.index[0, random.typical]])
        return chain

    @cached_property
    def _slopes(self) -> Array:
        return self.likelihood.unknowns.covariance_slopes(self.psi)

    @cached_property
    def responses(self) -> Array:
        """[group, q, m]: how each group's parameters follow ψ, as its mode moves."""
        omega, own, chain = self.covariance, self._own, self._chain
        forces = -omega @ self._observed[:, own] @ chain, np.einsum("sab,gb->gas", self._slopes, self.pulls)
        responses = np.tile(np.pad(chain, ((0, 0), (0, len(self._slopes)))), (len(self.pulls), 1, 1))
        stiffness = np.eye(len(omega)) + omega @ self._observed[:, own, own]
        responses[:, own] += np.linalg.solve(stiffness, np.concatenate(forces, axis=2))
        return responses

    @cached_property
    def _marginal(self) -> Array:
        """[group, q, q]: the information that is left once η is integrated out."""
        border = self._information[:, self._own]
        return self._information - border.swapaxes(1, 2) @ self.conditional @ border

    @cached_property
    def gradient(self) -> Array:
        own = self._own
        by_determinant = np.einsum("gab,gabk->gk", self.conditional, self._information_slopes[:, own, own])
        by_covariance = self._marginal[:, own, own] - self.pulls[:, None] * self.pulls[..., None]
        direct = self._gradient @ self._chain, np.einsum("gab,sab->gs", by_covariance, self._slopes) / 2
        return np.hstack(direct) + np.einsum("gk,gkm->gm", by_determinant, self.responses) / 2

    @cached_property
    def information(self) -> Array:
        """That of the linearised model, without the terms between the noise and Ω."""
        unknowns, problem, own = self.likelihood.unknowns, self.point.grid.problem, self._own
        fixed, spreads = unknowns.fixed, unknowns.spreads
        found = np.zeros((problem.n_groups, *[len(self.layout.varying)] * 2))
        # The share of a group's measurements that its deviations leave for the noise.
        hat = self.conditional @ self._information[:, own, own]
        counts = np.bincount(problem.group, problem.weights.sum(1))
        left = np.sqrt(np.abs(1 - np.einsum("gaa->g", 2 * hat - hat @ hat) / counts))
        chain = (
            self._chain
            * np.where(problem.noise_only[self.layout.index[:, fixed]], left[:, None], 1.0)[:, None]
        )
        found[:, fixed, fixed] = chain.swapaxes(1, 2) @ self._marginal @ chain
        products = self._marginal[:, None, own, own] @ self._slopes
        found[:, spreads, spreads] = np.einsum("gsab,gtba->gst", products, products) / 2
        return found

    def model(self, hessian: Array | None = None) -> Quadratic:
        (_, residual, root), index = self._prior, self.layout.index
        gram = np.zeros((len(index), *[index.shape[1] + 1] * 2))
        gram[:, :-1, :-1] = self.information if hessian is None else hessian
        root = root[index] * self.layout.is_first
        gram[:, :-1, -1] = self.gradient + residual[index] * root
        np.einsum("gkk->gk", gram)[:, :-1] += root**2
        return Quadratic(self.layout, gram)

    @property
    def _excess(self) -> Array:
        return (self._observed - self._information)[:, self._own, self._own]

    def _deviations_under(self, psi: Array) -> Array:
        """Those that the groups' present values would have."""
        random = self.likelihood.unknowns.random
        before, after = (random.held(each[self.layout.index[0, random.typical]]) for each in (self.psi, psi))
        return self.pulls @ self.covariance + before - after

    def _predicted(self, psi: Array) -> tuple[Array, Array]:
        """Under another ψ: the pulls that minimise each group's quadratic, and its parameters' change."""
        unknowns, own, deviations = self.likelihood.unknowns, self._own, self._deviations_under(psi)
        omega, shift = unknowns.covariance(psi), (psi - self.psi)[self.layout.index[:, unknowns.fixed]]
        stable = is_minimum(omega, self._information[:, own, own], self._observed[:, own, own])
        curvature = np.where(stable[:, None, None], self._observed, self._information)[:, own]
        gradient = self._gradient[:, own] + (curvature[..., unknowns.fixed] @ shift[..., None])[..., 0]
        pulls = newton(omega, curvature[..., own], deviations, gradient)
        return pulls, np.hstack([shift, pulls @ omega - deviations])

    def near(self, psi: Array) -> "Mode | None":
        pulls, change = self._predicted(psi)
        if self._expansion.higher is not None:
            return Mode(self.likelihood, psi, self.subjects, pulls, self._expansion.shifted(change))
        point = self.subjects.predicted(self.likelihood.unknowns.theta(psi, pulls))
        return self.likelihood.at(psi, point, pulls, self._excess)

    def rough_deviance(self, psi: Array) -> float:
        """At another ψ with no spread of zero, without the last small move, or the steps for a gradient."""
        unknowns, own = self.likelihood.unknowns, self._own
        omega = unknowns.covariance(psi)
        with suppress(np.linalg.LinAlgError):
            for pulls in (self._predicted(psi)[0], self._deviations_under(psi) @ np.linalg.inv(omega)):
                point = self.subjects.predicted(unknowns.theta(psi, pulls))
                if found := self.likelihood.curves(psi, point, pulls, self._excess):
                    subjects, pulls = found
                    information = subjects.information[:, own, own]
                    widening = np.linalg.slogdet(np.eye(len(omega)) + omega @ information)[1]
                    return float((subjects.deviances[0] + widening).sum() + np.vdot(pulls, pulls @ omega))
        return np.nan

    def for_hessian(self) -> "Mode":
        """The same, with neighbours from its Taylor series and no step. Only their gradients are right."""
        return Mode(
            self.likelihood, self.psi, self.subjects, self.pulls, with_higher(self._expansion, self.subjects)
        )

    def on(self, point: Point, scale: Array) -> "Mode | None":
        """From the same curves on other knots."""
        likelihood = replace(self.likelihood, weights=replace(self.weights, state_scale=scale))
        point = Point(point.grid, point.coefs, likelihood.unknowns.theta(self.psi, self.pulls))
        return likelihood.at(self.psi, point, self.pulls, self._excess)
