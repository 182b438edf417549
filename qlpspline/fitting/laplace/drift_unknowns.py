"""All that the marginal likelihood is maximised over, as one vector ψ.

It holds θ, the free initial values, the unknown variances σ² of the measurements, and those of the process,
1/γ. An initial value belongs to one group, as a varying parameter does, so ψ's matrices are arrows too.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.noise import mean_squares
from qlpspline.core.collocation.step import Weights
from qlpspline.core.linear.arrow import Inverse, Layout
from qlpspline.core.problem import Problem
from qlpspline.fitting.options import Compliance


class Unknowns:
    """`theta`, `starts`, `noise` and `drift` are the slices of the values that one group sees."""

    def __init__(self, problem: Problem, choice: Compliance) -> None:
        self.problem, self.choice = problem, choice
        known = np.zeros(0, dtype=int) if problem.initial is None else problem.initial.states
        self.free = np.delete(np.arange(problem.n_states), known)
        """The states whose initial values are estimated."""
        self.drifting = np.flatnonzero(choice.selected)
        estimated = np.isnan(problem.known_precision)
        self.members = estimated[:, None] if problem.pooled else np.diag(estimated)[:, estimated]
        """[column, σ²]: which columns each variance is that of."""
        counts = len(problem.layout.varying), len(self.free), self.members.shape[1], len(self.drifting)
        self.theta, self.starts, self.noise, self.drift = (
            slice(*ends) for ends in pairwise(np.cumsum([0, *counts]))
        )
        varying = np.zeros(sum(counts), dtype=bool)
        varying[self.theta], varying[self.starts] = problem.layout.varying, True
        self.layout = Layout(varying, problem.n_groups)
        self.noise_at, self.drift_at = self.layout.index[0, self.noise], self.layout.index[0, self.drift]
        """Their positions in ψ."""
        least_noise = self.noise_of(1 / mean_squares(problem, np.zeros(len(estimated))))
        self.low = self.join(problem.low, -np.inf, least_noise, 0.0)
        self.high = self.join(problem.high, np.inf, np.inf, np.inf)

    @cached_property
    def measured_starts(self) -> Array:
        """[group, d]: the free initial values that are themselves measured."""
        problem = self.problem
        rows, columns = np.nonzero((problem.weights > 0) & problem.is_at_start[:, None])
        state = problem.observation.state[columns]
        direct, found = np.isin(state, self.free), np.zeros((problem.n_groups, problem.n_states), dtype=bool)
        found[problem.group[rows[direct]], state[direct]] = True
        return found

    def noise_of(self, precision: Array) -> Array:
        """The unknown σ², from each column's τ."""
        return 1 / precision[self.members.argmax(0)]

    def join(
        self, theta: Array | float, starts: Array | float, noise: Array | float, drift: Array | float
    ) -> Array:
        psi = np.empty(self.layout.size)
        psi[: self.problem.layout.size], psi[self.layout.index[:, self.starts]] = theta, starts
        psi[self.noise_at], psi[self.drift_at] = noise, drift
        return psi

    def vector(self, theta: Array, starts: Array, weights: Weights) -> Array:
        """ψ from θ, all initial values [group, d] and the weights."""
        noise, drift = self.noise_of(weights.precision), weights.process_variance[self.drifting]
        return np.clip(self.join(theta, starts[:, self.free], noise, drift), self.low, self.high)

    def weights(self, psi: Array, scale: Array) -> Weights:
        known, compliance = self.problem.known_precision, self.choice.values.copy()
        compliance[self.drifting] = 1 / psi[self.drift_at]
        precision = np.where(np.isnan(known), self.members @ (1 / psi[self.noise_at]), known)
        return Weights(precision, compliance, scale, marginal=True)

    def of_theta(self, inverse: Inverse) -> Inverse:
        """θ's part of a covariance of ψ."""
        layout = self.problem.layout
        own = 0 if layout.is_dense else len(layout.own)
        loading, lost = inverse.loading[: layout.size], inverse.undetermined[: layout.size]
        return Inverse(layout, inverse.own[:, :own, :own], loading, inverse.corner, lost)
