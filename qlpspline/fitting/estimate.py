"""What a fit is asked for, and what it gives back, in arrays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlpspline.core.arrow import Inverse, Quadratic
from qlpspline.core.basis import Basis
from qlpspline.core.function import Array
from qlpspline.core.grid import Grid
from qlpspline.core.linearisation import Point
from qlpspline.core.problem import Problem
from qlpspline.core.step import Step, Weights

from .scales import saturation, sizes_of
from .size import step_work

_N_PROBES = 3
"""Random moves along the flat directions. It is most unlikely that all of them miss a quantity."""
_FLAT_CHANGE = 1e-4
"""In standard errors, or as a share of a state's scale: a smaller change than this is none."""
_HELD_BY_RIDGE = 1e-5
"""An initial value of whose curvature the ridge supplies this share is not seen by the data."""
_FLAT, _ABSORBED = 1e-6, 1e-11
"""So little curvature in log θ, and so small a share of a parameter's direct effect, is only rounding."""
_PINNED = 1e20
"""A factor on its curvature that takes it out of the others' covariance."""


class FitError(Exception):
    """No start gave a point at which the model is defined."""


@dataclass(frozen=True)
class Compliance:
    """γ for each state, NaN where `rule` selects it: for those states together, or `each` on its own."""

    values: Array
    rule: str = "schall"
    each: bool = False

    @property
    def selected(self) -> Array:
        return np.isnan(self.values)

    @property
    def is_marginal(self) -> bool:
        return self.rule == "ml"

    @property
    def is_default(self) -> bool:
        """The totals, which come last, are always imposed."""
        return self.rule == "schall" and bool(self.selected.all() if self.each else self.selected.any())


class Record(NamedTuple):
    """One iteration."""

    theta: Array
    column_ssr: Array
    weights: Weights
    n_intervals: int

    @property
    def compliance(self) -> Array:
        return self.weights.compliance + (np.inf if self.weights.limit else 0.0)


Observer = Callable[[Basis, Array, Record], None]
"""Is shown each iteration, with the coefficients of its curves."""


@dataclass(frozen=True)
class Options:
    compliance: Compliance
    basis: Basis | None = None
    """The user's own knots, which are never changed."""
    degree: int | None = None
    maxiter: int | None = None
    tol: float | None = None
    observer: Observer | None = None
    n_starts: int | None = None
    n_jobs: int | None = None


class Trace:
    """The iterations from one start, which may take `budget` of them, and an `allowance` of work."""

    def __init__(self, budget: int, observer: Observer | None = None, allowance: float = np.inf) -> None:
        self.records: list[Record] = []
        self.budget, self.observer, self.allowance = budget, observer, allowance
        self.work = 0.0

    @property
    def spent(self) -> bool:
        return len(self.records) >= self.budget or self.work >= self.allowance

    def charge(self, point: Point, weights: Weights) -> None:
        """Count a linearisation."""
        self.work += step_work(point.grid.problem, point.grid.basis, relaxed=not weights.limit)

    @contextmanager
    def at_most(self, count: int) -> Iterator[None]:
        """Allow no more than `count` further iterations, for the time being."""
        budget, self.budget = self.budget, min(self.budget, len(self.records) + count)
        try:
            yield
        finally:
            self.budget = budget

    def add(self, point: Point, weights: Weights) -> None:
        self.records.append(Record(point.theta, point.column_ssr, weights, point.grid.basis.n_intervals))
        if self.observer:
            self.observer(point.grid.basis, point.coefs, self.records[-1])


class Outcome(NamedTuple):
    """Where one start ended. The `deviance` is infinite where it found no solution."""

    number: int
    deviance: float
    converged: bool
    theta: Array
    initial: Array | None = None
    """As they are held. A file does not keep them."""


class Rival(NamedTuple):
    """Another optimum, whose deviance is higher by `gap`: zero where it fits as well.

    It is lower only for a population's twin, which gives each group the same curves.
    """

    theta: Array
    gap: float


class Correction(NamedTuple):
    """How a marginal likelihood is kept from its spike at σ = 0. By default it is not."""

    integrated: bool = False
    """Whether the initial values that are themselves measured are integrated out."""
    penalty: Array | float = 0.0
    """The power of each unknown σ² by which it is multiplied."""


@dataclass(frozen=True, eq=False)
class Marginal:
    """What a fit by marginal likelihood has found, beside its weights."""

    choice: Compliance
    deviance: float
    correction: Correction
    value: float
    """What was minimised: the deviance, with its correction."""
    least_noise: Array
    """The lower limit on each unknown σ² for a profile."""
    inverse: Inverse | None
    """The covariance of θ, allowing for the estimated variances; None where there is no process noise."""
    noiseless: Array
    """[column]: whether the data would allow that it has no measurement noise."""
    evidence: float
    """A χ² against there being no process noise."""
    df: float
    """Of Student's t, allowing for the estimated variances."""


@dataclass(frozen=True, eq=False)
class Population:
    """What a fit with random parameters has found, beside θ."""

    covariance: Array
    """Ω."""
    variance_errors: Array
    """The standard errors of its diagonal."""
    is_full: bool
    deviance: float
    value: float
    """What was minimised: the deviance, with the priors."""
    inverse: Inverse
    """The covariance of θ, allowing for the estimated Ω."""

    @property
    def dimension(self) -> int:
        r = len(self.covariance)
        return r * (r + 1) // 2 if self.is_full else r


@dataclass(frozen=True, eq=False)
class Estimate:
    """A finished fit. `step` is the problem linearised there, from which all uncertainty follows."""

    problem: Problem
    basis: Basis
    coefs: Array
    """[size, d]; logarithms for the states in `problem.process.logged`."""
    theta: Array
    weights: Weights
    edf: float
    failure: str = ""
    """Why it has not converged: "iteration", "knots", "coarse", "integration", "switch", "conditions"."""
    shift: float = 0.0
    """How far the check on the knots moved an estimate, in standard errors."""
    records: list[Record] = field(default_factory=list)
    rival: Rival | None = None
    runaway: Array | None = None
    """Which parameters seem to be on their way to infinity."""
    pieces: int = 0
    """Into how many the check cut the record, where a single integration would have been meaningless."""
    outcomes: tuple[Outcome, ...] = ()
    """Of each start of the search, the chosen one first and then the best."""
    doubt: str = ""
    """Why there may be a better optimum: this one was found "once", its start was followed "alone", or few
    data had to give a "frequency"."""
    marginal: Marginal | None = None
    population: Population | None = None
    drift_pvalue: float = np.nan
    """Of the test for a pattern in the residuals; NaN where none was made."""

    @classmethod
    def at(cls, step: Step, **fields: Any) -> "Estimate":
        point = step.point
        estimate = cls(
            point.grid.problem, point.grid.basis, point.coefs, point.theta, step.weights, step.edf, **fields
        )
        vars(estimate)["step"] = step
        return estimate

    def amended(self, **fields: Any) -> "Estimate":
        """The same fit with other remarks on it, without linearising it again."""
        other = replace(self, **fields)
        vars(other)["step"] = self.step
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "step"}

    @cached_property
    def step(self) -> Step:
        grid = Grid(self.problem, self.basis, collocating=self.basis.jointed)
        with np.errstate(all="ignore"):
            return Step(Point(grid, self.coefs.copy(), self.theta), self.weights).profile()

    @cached_property
    def inverse(self) -> Inverse:
        """The inverse of the Gauss-Newton Hessian of −H, or of the marginal likelihood's Hessian."""
        found = self.population or self.marginal
        return (found and found.inverse) or inverse_hessian(self.step)

    @property
    def held_initial(self) -> Array:
        return self.coefs[self.basis.first[self.basis.group_starts]]

    @property
    def initial(self) -> Array:
        """[group, d], on the user's scale."""
        return self.problem.process.natural(self.held_initial)

    def compliance(self) -> Array:
        """γ; in the default's limit, a value so high that raising it changes nothing."""
        weights = self.weights
        if self.marginal:
            return np.where(weights.limit, np.inf, weights.compliance)
        return 10 * saturation(self.problem, weights) if weights.limit else weights.compliance

    def unseen_moves(self) -> tuple[Array, Array]:
        """Changes of typical size that leave the fit as it is: in α [size, d, d], and in θ [group, q, 3]."""
        step, basis, d = self.step, self.basis, self.problem.n_states
        # The ridge alone holds such an initial value, so a force of ridge × scale moves it by its scale.
        force = np.zeros((basis.n_intervals, (basis.degree + 1) * d, d))
        force[basis.group_starts, :d] = np.diag(step.ridge * self.weights.state_scale)
        return step.solve(force), self.null_moves()[self.problem.layout.index]

    def null_moves(self) -> Array:
        """[size, 3]: those in θ."""
        inverse, moves = inverse_hessian(self.step), np.zeros((len(self.theta), _N_PROBES))
        if inverse.undetermined.any():
            quadratic = criterion(self.step)
            sizes = sizes_of(self.theta) * inverse.undetermined
            probes = np.random.default_rng(0).standard_normal((_N_PROBES, len(sizes))) * sizes
            for k, probe in enumerate(probes):
                move = probe - inverse.times(quadratic.times(probe))
                # A direction that is only nearly flat is followed no further than the data allow.
                moves[:, k] = move / max(1.0, (1 / _FLAT_CHANGE) * np.sqrt(abs(move @ quadratic.times(move))))
        return moves

    def initial_variance(self, covariance: Inverse) -> Array:
        """[group, d], of the states as held: for given θ, and through θ. Infinite where undetermined."""
        step, problem = self.step, self.problem
        slopes = step.response[step.point.grid.starts][..., :-1]
        own = step.start_variance.copy()
        if problem.initial is not None:
            own[:, problem.initial.states] = 0.0
            slopes[:, problem.initial.states] = problem.initial.at(self.theta[problem.layout.index])[..., :-1]
        lost = own * step.ridge > _HELD_BY_RIDGE
        if covariance.undetermined.any():
            lost |= (
                np.abs(slopes @ self.null_moves()[self.problem.layout.index]).max(-1)
                > _FLAT_CHANGE * self.weights.state_scale
            )
        return np.where(lost, np.inf, own + np.abs(((slopes @ covariance.blocks()) * slopes).sum(-1)))


def criterion(step: Step) -> Quadratic:
    """What θ minimises: −2H. In the limit, conditions can only act through θ, so they count too."""
    return step.joint if step.weights.limit or step.weights.marginal else step.fit


def inverse_hessian(step: Step) -> Inverse:
    if step.inverse is None:
        step.inverse = _invert(step)
    return step.inverse


def _invert(step: Step) -> Inverse:
    """A parameter is also undetermined if the initial values absorb all of its effect."""
    theta, quadratic = step.point.theta, criterion(step)
    flat = quadratic.diagonal * theta**2 < _FLAT
    if flat.any():
        flat &= quadratic.diagonal < _ABSORBED * unabsorbed_curvature(step)
    return Inverse.of(quadratic, np.where(flat, _PINNED * quadratic.diagonal, 0.0))


def unabsorbed_curvature(step: Step) -> Array:
    """The curvature in each parameter if all of its direct effect showed in the data."""
    point, problem, scale = step.point, step.point.grid.problem, step.weights.state_scale
    spans = np.where(point.grid.basis.is_leap, point.grid.basis.width, problem.duration)
    rates = np.abs(point.process.columns[..., :-1] / scale[:, None]).max(axis=(1, 2))
    reach = (rates * spans[:, None]).max(0)
    if point.initial is not None and problem.initial is not None:
        reach += np.abs(point.initial[..., :-1] / scale[problem.initial.states, None]).max(axis=(0, 1))
    data, weight = step.terms[0]
    own = np.einsum("ipc,ipck->k", weight, data.columns[..., :-1] ** 2)
    own = own + sum((rows.columns[..., :-1] ** 2).sum((0, 1, 2)) for rows in point.further.values())
    return (step.information * reach**2 + own)[step.layout.parameter] / problem.n_groups


def shift_in_errors(change: Array, inverse: Inverse) -> float:
    """The largest change in a determined parameter, in standard errors."""
    variance = inverse.variances()
    judged = ~inverse.undetermined & (variance > 0)
    return float(np.max(np.abs(change[judged]) / np.sqrt(variance[judged]), initial=0.0))
