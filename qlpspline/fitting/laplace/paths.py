"""The marginal likelihood and its gradient.

The paper's penalty is the log-density of white noise of variance 1/γ added to x′. Integrating the curves out
by Laplace's method, at the α that minimises J,

    −2 log L = Σ τ (y − h)² + Σ γ PEN − Σ log τ + log det(G + R) − log det R + constant,

where the initial values are held, as parameters are. For a linear system this is the Kalman filter's
likelihood. The determinant changes with θ, and with α, through ∂f/∂x and ∂h/∂x alone, so its gradient needs
only their `SecondDerivatives` and the derivative of α, which Newton's method for α gives on the way.

A variance acts on α as a parameter does, through a column in the residuals: −e/σ² in the data's for σ², and
−λ/(quadrature weight) in the ODE's for 1/γ, where λ are the multipliers of the ODE. The sums of squares of
all columns, after α has responded, stand in for the Hessian. That is Gauss-Newton's matrix for θ, and the
average information of Gilmour, Thompson and Cullis (1995) for the variances.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import final

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.grid import Grid, Sites
from qlpspline.core.collocation.linearisation import (
    DirectRows,
    FunctionRows,
    Point,
    project_states,
    state_changes,
)
from qlpspline.core.collocation.scales import relative_size
from qlpspline.core.collocation.second_derivatives import of_data, of_process
from qlpspline.core.linear.arrow import Layout, Quadratic
from qlpspline.core.linear.smoother import DeterminantSlopes, DriftSystem
from qlpspline.fitting.result import Correction

from .drift_unknowns import Unknowns

PLAIN = Correction()
_SETTLED = 1e-3
"""The relative size of α's last correction. The gradient is then right to this share of a standard error."""
_NEWTON_RANGE = 0.3
"""After a longer correction the multipliers are too rough for Newton's method. Gauss-Newton's is safer."""
_LONGEST = 1.0
"""No correction moves a curve by more than this many times its scale."""
_MOST_CORRECTIONS, _MOST_FAR_CORRECTIONS = 8, 60
"""From a prediction, for which a shorter move is the remedy; and from curves that have no multipliers yet."""
_MOST_HALVINGS = 10
"""Of a correction that ends where the model is undefined."""


@dataclass(frozen=True)
class DriftLikelihood:
    unknowns: Unknowns
    grid: Grid
    scale: Array
    correction: Correction = PLAIN

    def at(self, psi: Array, coefs: Array, multipliers: Array | None = None) -> "Mode | None":
        """From a guess of the curves. None where their most likely course is not found."""
        unknowns, sizes = self.unknowns, [np.inf, np.inf]
        coefs = coefs.copy()
        coefs[self.grid.starts[:, None], unknowns.free] = psi[unknowns.layout.index[:, unknowns.starts]]
        point, is_far = Point(self.grid, coefs, psi[: self.grid.problem.layout.size]), multipliers is None
        for _ in range(_MOST_FAR_CORRECTIONS if is_far else _MOST_CORRECTIONS):
            if not point.defined:
                break
            try:
                mode = Mode(self, psi, point, multipliers)
            except np.linalg.LinAlgError:
                break
            sizes.append(relative_size(point, self.scale, mode.change))
            if sizes[-1] < _SETTLED and multipliers is not None:
                return mode if np.isfinite(mode.value) else None
            if not sizes[-1] < (np.inf if is_far else max(sizes[-3:-1])):
                break
            reach = float(np.abs(mode.change / self.scale).max())
            multipliers = mode.multipliers if reach < _NEWTON_RANGE else None
            for length in min(1.0, _LONGEST / reach) * 0.5 ** np.arange(_MOST_HALVINGS):
                if (point := Point(self.grid, mode.point.coefs + length * mode.change, point.theta)).defined:
                    break
        return None


@final
class Mode:
    """One correction of α at a point: Newton's, given the ODE's multipliers, and otherwise Gauss-Newton's.

    Where that correction is slight, the point is the mode of the curves, and all else follows on demand.
    """

    def __init__(
        self, likelihood: DriftLikelihood, psi: Array, point: Point, multipliers: Array | None
    ) -> None:
        self.likelihood, self.psi, self.point = likelihood, psi, point
        self.weights = weights = likelihood.unknowns.weights(psi, likelihood.scale)
        self._weight = point.grid.data.weight * weights.precision
        self._dynamics = point.process.dynamics(weights.process_variance, likelihood.scale)
        self._terms: list[tuple[DirectRows | FunctionRows, Array]] = [(point.data, self._weight)]
        self._terms += [(rows, rows.sites.weight) for rows in point.further.values()]
        self._gram = point.data_gram(weights.precision)
        pulls = [weight * rows.residual for rows, weight in self._terms]
        self._curvature, self._by_theta = np.zeros_like(self._gram), np.zeros(())
        if multipliers is not None:
            self._of_process = of_process(point, likelihood.scale)
            self._of_data = of_data(point, likelihood.scale)
            every = self._of_process, *self._of_data
            for second, own in zip(every, (multipliers, *pulls), strict=True):
                if second is not None:
                    curvature, mixed = second.weighted(own)
                    self._curvature += curvature
                    self._by_theta = self._by_theta + project_states(second.sites, mixed)
        self._newton = self._system(self._gram + self._curvature)
        if multipliers is not None and self._newton.is_saddle:
            raise np.linalg.LinAlgError("the curves are at a saddle")
        change, multipliers = self._newton.respond(
            self._force([pull[..., None] for pull in pulls]), None, point.process.residual[..., None]
        )
        self.change, self.multipliers = change[..., 0], multipliers[..., 0]
        self._residuals = [rows.residual + rows.apply(change)[..., 0] for rows, _ in self._terms]
        self._residual = self._residuals[0]

    def _force(self, pulls: list[Array]) -> Array:
        first, *others = (rows.project(pull) for (rows, _), pull in zip(self._terms, pulls, strict=True))
        return sum(others, first)

    def _system(self, gram: Array) -> DriftSystem:
        return DriftSystem(self._dynamics, gram, np.arange(len(self.likelihood.scale)))

    @property
    def coefs(self) -> Array:
        return self.point.coefs + self.change

    @property
    def layout(self) -> Layout:
        return self.likelihood.unknowns.layout

    @property
    def is_variance(self) -> Array:
        return self.layout.parameter >= self.likelihood.unknowns.noise.start

    @property
    def never_zero(self) -> Array:
        """The corrected likelihood keeps σ² from zero."""
        at = self.likelihood.unknowns.noise_at
        return at if np.any(self.likelihood.correction.penalty) else at[:0]

    def near(self, psi: Array) -> "Mode | None":
        return self.likelihood.at(psi, *self.predicted(psi - self.psi))

    @cached_property
    def _smoother(self) -> DriftSystem:
        return self._system(self._gram) if self._curvature.any() else self._newton

    @cached_property
    def _slopes(self) -> DeterminantSlopes:
        integrated = self.likelihood.correction.integrated
        return self._smoother.determinant_slopes(
            self.likelihood.unknowns.measured_starts if integrated else None
        )

    @cached_property
    def _data_variances(self) -> Array:
        """Of each fitted value."""
        by_state = self.point.data.by_state
        return (by_state @ self.point.grid.data.covariance(self._slopes.by_gram) * by_state).sum(-1)

    @cached_property
    def _chains(self) -> list[tuple[Sites, Array]]:
        """The determinant's derivative by the states and θ at each site, [chunk, point, d + q]."""
        nodes, process = self.point.grid.nodes, self._of_process
        count, points, d = self.multipliers.shape
        by_matrix = self._slopes.by_matrix.reshape(count, points, d, -1, d)
        chains = [(nodes, process.chained((nodes.values[:, :, None, None] @ by_matrix)[..., 0, :]))]
        for (rows, weight), second in zip(self._terms, self._of_data, strict=True):
            if second is not None:
                with_states = rows.by_state @ rows.sites.covariance(self._slopes.by_gram)
                chains.append((rows.sites, second.chained(2 * weight[..., None] * with_states)))
        return chains

    @cached_property
    def deviance(self) -> float:
        """−2 log L, with any priors, and without the terms that no fit changes."""
        problem, d = self.point.grid.problem, self.change.shape[1]
        local = self.change[self.point.grid.basis.index].reshape(len(self._gram), -1, 1)
        squares = np.vdot(self._weight, self._residual**2)
        squares += np.vdot(self._dynamics.variances, self.multipliers**2)
        corrections = np.vdot(local, self._curvature @ local) + sum(
            np.vdot(chain[..., :d], sites.curves(self.change)) for sites, chain in self._chains
        )
        determinant = self._smoother.log_determinant() - problem.counts @ np.log(self.weights.precision)
        further = sum(np.vdot(own, own) for own in self._residuals[1:]) + self.point.offset
        return float(squares + determinant + corrections + further)

    @property
    def value(self) -> float:
        return self.deviance + self.correction_by(self.likelihood.correction)

    def correction_by(self, correction: Correction) -> float:
        """What a correction adds to the deviance here."""
        unknowns = self.likelihood.unknowns
        gained = (
            self._smoother.initial_log_determinant(unknowns.measured_starts) if correction.integrated else 0.0
        )
        return gained - float(np.sum(correction.penalty * np.log(self.psi[unknowns.noise_at])))

    @cached_property
    def _responses(self) -> tuple[Array, Array, list[Array]]:
        """Of α, λ and each term's residuals, to each unknown that a group sees, along the last axis."""
        point, unknowns, problem = self.point, self.likelihood.unknowns, self.point.grid.problem
        count, d = len(unknowns.layout.varying), problem.n_states
        in_data = np.zeros((*self._residual.shape, count))
        in_process = np.zeros((*self.multipliers.shape, count))
        in_data[..., unknowns.theta] = point.data.columns[..., :-1]
        in_data[..., unknowns.noise] = (
            -(self._residual * self.weights.precision)[..., None] * unknowns.members
        )
        in_process[..., unknowns.theta] = point.process.columns[..., :-1]
        drift = -self.multipliers / point.grid.nodes.weight
        in_process[..., unknowns.drift] = drift[..., None] * np.eye(d)[:, unknowns.drifting]
        pinned = np.zeros((problem.n_groups, d, count))
        pinned[..., unknowns.starts] = np.eye(d)[:, unknowns.free]
        if problem.initial is not None and point.initial is not None:
            pinned[:, problem.initial.states, unknowns.theta] = point.initial[..., :-1]
        direct = [in_data] + [
            np.pad(rows.columns[..., :-1], [(0, 0)] * 3 + [(0, count - unknowns.theta.stop)])
            for rows, _ in self._terms[1:]
        ]
        force = self._force(
            [own * weight[..., None] for own, (_, weight) in zip(direct, self._terms, strict=True)]
        )
        force[..., unknowns.theta] += self._by_theta
        coefs, multipliers = self._newton.respond(force, pinned, in_process)
        residuals = [own + rows.apply(coefs) for own, (rows, _) in zip(direct, self._terms, strict=True)]
        return coefs, multipliers, residuals

    @property
    def data_response(self) -> Array:
        """[chunk, point, column, m]: the derivatives of the fitted values by θ and the initial values."""
        return self._responses[2][0]

    def predicted(self, change: Array) -> tuple[Array, Array]:
        """α and λ, to first order, after a change in ψ."""
        basis, (coefs, multipliers, _) = self.point.grid.basis, self._responses
        by_group = change[self.likelihood.unknowns.layout.index][..., None]
        return (
            self.coefs + (coefs @ by_group[basis.coefficient_group])[..., 0],
            self.multipliers + (multipliers @ by_group[basis.group, None])[..., 0],
        )

    @cached_property
    def _grams(self) -> Array:
        """[group, m + 1, m + 1]: the products of the responses and of the residuals themselves."""
        grid, (_, multipliers, data) = self.point.grid, self._responses
        terms = [
            (rows.sites, weight, response, own)
            for (rows, weight), response, own in zip(self._terms, data, self._residuals, strict=True)
        ]
        terms.append((grid.nodes, self._dynamics.variances, multipliers, self.multipliers))
        grams = []
        for sites, weight, response, own in terms:
            columns = np.concatenate([response, own[..., None]], axis=-1)
            grams.append(sites.products(columns * weight[..., None], columns))
        return sum(grams[1:], grams[0])

    @cached_property
    def gradient(self) -> Array:
        """[group, m]: each group's part of the gradient of half the deviance."""
        grid, unknowns, d = self.point.grid, self.likelihood.unknowns, self.change.shape[1]
        gradient = self._grams[:, :-1, -1].copy()
        missed = self._weight * (self._residual**2 + self._data_variances)
        by_noise = grid.data.totals((self._weight > 0) - missed) * self.weights.precision
        gradient[:, unknowns.noise] = by_noise @ unknowns.members / 2
        by_drift = grid.nodes.totals((self._slopes.by_variances - self.multipliers**2) / grid.nodes.weight)
        gradient[:, unknowns.drift] = by_drift[:, unknowns.drifting] / 2
        for sites, chain in self._chains:
            moves = state_changes(sites, self._responses[0])
            gradient += sites.totals((chain[:, :, None, :d] @ moves)[:, :, 0]) / 2
            gradient[:, unknowns.theta] += sites.totals(chain[..., d:]) / 2
        return gradient

    @property
    def information(self) -> Array:
        """[group, m, m], in place of the Hessian of half the deviance."""
        share = np.ones(self._grams.shape[1] - 1)
        share[self.likelihood.unknowns.noise.start :] = np.sqrt(0.5)
        return self._grams[:, :-1, :-1] * share * share[:, None]

    def information_losses(self) -> Array:
        """[variance, group, m, m]: how fast the information falls as each variance grows."""
        grid, unknowns = self.point.grid, self.likelihood.unknowns
        _, multipliers, (data, *_) = self._responses
        by_noise = (self._weight * self.weights.precision * own for own in unknowns.members.T)
        by_drift = (own / grid.nodes.weight for own in np.eye(multipliers.shape[2])[unknowns.drifting])
        return np.array(
            [grid.data.products(data * weight[..., None], data) for weight in by_noise]
            + [grid.nodes.products(multipliers * weight[..., None], multipliers) for weight in by_drift]
        )

    def model(self, hessian: Array | None = None) -> Quadratic:
        """The value near here, with its penalty."""
        unknowns, noise = self.likelihood.unknowns, self.psi[self.likelihood.unknowns.noise_at]
        gram, penalty = np.zeros_like(self._grams), self.likelihood.correction.penalty
        gram[:, :-1, :-1] = self.information if hessian is None else hessian
        gram[:, :-1, -1] = self.gradient
        gram[0, unknowns.noise, -1] -= penalty / (2 * noise)
        # The information has no part for the spike, whose curvature all of the penalty but one cancels.
        bend = np.minimum(penalty, 1.0) if hessian is None else penalty
        gram[0, unknowns.noise, unknowns.noise] += np.diag(bend / (2 * noise**2))
        return Quadratic(unknowns.layout, gram)

    def corrected(self, correction: Correction) -> "Mode":
        """The same mode of a likelihood with another correction."""
        other = object.__new__(Mode)
        vars(other).update(vars(self), likelihood=replace(self.likelihood, correction=correction))
        if correction.integrated != self.likelihood.correction.integrated:
            for name in ("_slopes", "_data_variances", "_chains", "gradient"):
                vars(other).pop(name, None)
        return other
