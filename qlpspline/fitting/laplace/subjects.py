"""The most likely deviations of all groups at once, for given typical values and spreads.

Each group minimises its deviance plus ηᵀΩ⁻¹η. We write η = Ω a, so that the penalty is a·η and Ω need have no
inverse. With a gradient g and a curvature K of half the deviance, Newton's method moves a to
(I + KΩ)⁻¹(Kη − g). The groups share each banded solve, but each controls the length of its own move.
"""

from functools import cached_property

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.linearisation import Point, scored, state_changes
from qlpspline.core.collocation.scales import relative_sizes
from qlpspline.core.collocation.step import Step, Weights
from qlpspline.core.problem import Problem
from qlpspline.fitting.optimise.solutions import SMALL
from qlpspline.fitting.trace import Trace

from .mixed_unknowns import Unknowns

SETTLED = 0.02
"""A last move of this many standard errors is left to the linear model, whose error is then its square."""
_EXACT = 2e-5
"""The relative error of the curves at which their derivatives are good enough to compare two likelihoods."""
_MOST_MOVES, _MOST_CORRECTIONS, _MOST_RETREATS = 60, 6, 4
"""Of η; of the curves after one move; and of a move after which the curves were not found."""
_RETREAT = 4.0
"""The factor by which a move is shortened."""
_LEAST_CURVATURE = 0.05
"""As a share of the information. With less, Newton's move would be far too long, and scoring stands in."""
_ROUNDING = 1e-7


class Subjects:
    """Each group's deviance to second order, in θ with the logarithms of the log-normal parameters."""

    def __init__(self, point: Point, weights: Weights) -> None:
        self.point, self.step = point, Step(point, weights)
        self.slopes = _slopes(point.grid.problem, point.theta)
        """[group, q]: of θ by those coordinates."""
        self.gradient, self.information = _quadratic(self.step.joint.gram, self.slopes)

    def _theta_with(self, k: int, increment: float) -> Array:
        theta = self.point.theta.copy()
        theta[self.step.layout.index[:, k]] += increment * self.slopes[:, k]
        return theta

    def moved(self, k: int, increment: float) -> "Subjects":
        """After a slight change in one parameter of all groups. The curves' error stays, and so cancels."""
        point, step, theta = self.point, self.step, self._theta_with(k, increment)
        coefs = point.coefs + step.coefficient_change(theta - point.theta) - step.response[..., -1]
        return Subjects(Point(point.grid, coefs, theta), step.weights)

    def nudged(self, k: int, increment: float) -> tuple[Array, Array]:
        """The gradient and the information of `moved`. A parameter that moves no curve needs no step."""
        point, response, grid = self.point, self.step.response, self.point.grid
        if response[..., k].any():
            other = self.moved(k, increment)
            return other.gradient, other.information
        theta, d = self._theta_with(k, increment), grid.problem.n_states
        changes = state_changes(grid.data, response)
        rows = [
            jet[..., d:] + jet[..., :d] @ changes
            for jet in scored(grid, grid.data.curves(point.coefs), theta).jets
        ]
        gram = np.sum([grid.data.products(own, own) for own in rows], axis=0)
        return _quadratic(gram, _slopes(grid.problem, theta))

    @cached_property
    def errors(self) -> Array:
        """Relative, of each group's curves."""
        step = self.step
        sizes = relative_sizes(self.point, step.weights.state_scale, step.response[..., -1])
        return np.maximum.reduceat(sizes, self.point.grid.basis.group_starts)

    @cached_property
    def deviances(self) -> tuple[Array, Array]:
        """−2 log-likelihood after the curves' correction, and how far that may be out."""
        step, problem, data = self.step, self.point.grid.problem, self.point.scored
        assert data is not None
        change = effect = np.zeros(problem.n_groups)
        for (rows, _), linear in zip(step.terms, step.residuals, strict=True):
            change = change + rows.sites.totals(linear[..., -1] ** 2 - rows.residual**2).sum(1)
            effect = effect + rows.sites.totals((linear[..., -1] - rows.residual) ** 2).sum(1)
        own = np.bincount(problem.group, -2 * data.working.log_density.sum(1), problem.n_groups)
        return own + change, effect + 2 * self.errors * np.sqrt(effect)

    def predicted(self, theta: Array) -> Point:
        """With the curves to first order."""
        point = self.point
        return Point(point.grid, point.coefs + self.step.coefficient_change(theta - point.theta), theta)


def _slopes(problem: Problem, theta: Array) -> Array:
    assert problem.random is not None
    own, slopes = problem.random.own, np.ones(problem.layout.index.shape)
    slopes[:, own] = problem.random.slopes(theta[problem.layout.index[:, own]])
    return slopes


def _quadratic(gram: Array, slopes: Array) -> tuple[Array, Array]:
    return gram[:, :-1, -1] * slopes, gram[:, :-1, :-1] * slopes[:, None] * slopes[..., None]


def newton(covariance: Array, curvature: Array, deviations: Array, gradient: Array) -> Array:
    """The a at the minimum of a quadratic about the `deviations`."""
    sides = curvature @ deviations[..., None] - gradient[..., None]
    return np.linalg.solve(np.eye(len(covariance)) + curvature @ covariance, sides)[..., 0]


def length(covariance: Array, information: Array, change: Array) -> Array:
    """Of each group's change in a, in standard errors."""
    moved = change @ covariance
    return np.sqrt(np.abs((moved * (change + (information @ moved[..., None])[..., 0])).sum(1)))


def _undefined(point: Point) -> Array:
    problem, data = point.grid.problem, point.scored
    assert data is not None
    sums = point.grid.nodes.totals(point.process.jet.sum(2)).sum(1)
    sums += np.bincount(problem.group, data.working.log_density.sum(1), problem.n_groups)
    return failed if (failed := ~np.isfinite(sums)).any() else ~failed


def solved(point: Point, weights: Weights, trace: Trace) -> tuple[Subjects | None, Array]:
    """Newton's method on the curves alone, and the groups for which it fails."""
    failed = before = np.full(point.grid.problem.n_groups, np.inf)
    for _ in range(_MOST_CORRECTIONS):
        if not point.defined:
            return None, _undefined(point)
        trace.charge(point, weights)
        try:
            found = Subjects(point, weights)
        except np.linalg.LinAlgError:
            break
        if not (failed := ~(found.errors < SMALL)).any():
            return found, failed
        if (diverging := failed & ~(found.errors < before)).any():
            return None, diverging
        point, before = found.predicted(point.theta), np.maximum(found.errors, SMALL)
    return None, failed > 0


def most_likely(
    unknowns: Unknowns, psi: Array, current: Subjects, pulls: Array, excess: Array | float, trace: Trace
) -> tuple[Subjects, Array] | None:
    """From curves at those `pulls`. `excess` is a guess of the curvature less the information."""
    covariance, random = unknowns.covariance(psi), unknowns.random
    own, typical = slice(-len(covariance), None), psi[unknowns.layout.index[0, random.typical]]
    reach = np.where(
        random.logged, 1.0, np.maximum(np.abs(typical), 2 * np.sqrt(covariance.diagonal())) + 1e-300
    )
    base, direction = pulls, np.zeros_like(pulls)
    least, share = np.full(len(pulls), np.inf), np.ones(len(pulls))
    for _ in range(_MOST_MOVES):
        deviations, information = pulls @ covariance, current.information[:, own, own]
        deviance, error = current.deviances
        value = deviance + (pulls * deviations).sum(1)
        is_better = value - error < least + _ROUNDING
        goal = newton(
            covariance, _stable(covariance, information, excess), deviations, current.gradient[:, own]
        )
        base = np.where(is_better[:, None], pulls, base)
        direction = np.where(is_better[:, None], goal - pulls, direction)
        least = np.where(is_better, value + error, least)
        allowed = 1 / np.maximum(np.abs(direction @ covariance / reach).max(1), 1.0)
        share = np.where(is_better, np.minimum(2 * share, allowed), share / _RETREAT)
        target = base + share[:, None] * direction
        is_short = length(covariance, information, target - pulls) < SETTLED
        if is_short.all() and current.errors.max() < _EXACT:
            return current, pulls
        for _ in range(_MOST_RETREATS):
            found, failed = solved(
                current.predicted(unknowns.theta(psi, target)), current.step.weights, trace
            )
            if found is not None:
                break
            target[failed] = (pulls + (target - pulls) / _RETREAT)[failed]
            share[failed] /= _RETREAT
        else:
            return None
        current, pulls = found, target
    return None


def is_minimum(covariance: Array, information: Array, curvature: Array) -> Array:
    """Whether a group's curvature, with the penalty's, is no less than a fraction of its information."""
    unit = np.eye(len(covariance))
    ratios = np.linalg.solve(unit + information @ covariance, unit + curvature @ covariance)
    # The squares of the eigenvalues' distances from 1 sum to a trace, which usually settles it.
    found = np.einsum("gab,gba->g", ratios - unit, ratios - unit) < (1 - _LEAST_CURVATURE) ** 2
    if not found.all():
        found[~found] = np.linalg.eigvals(np.nan_to_num(ratios[~found])).real.min(1) > _LEAST_CURVATURE
    return found


def _stable(covariance: Array, information: Array, excess: Array | float) -> Array:
    if not np.ndim(excess):
        return information
    kept = is_minimum(covariance, information, information + excess)
    return information + excess * kept[:, None, None]
