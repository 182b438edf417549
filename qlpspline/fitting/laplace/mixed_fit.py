"""The fit of a population, and the same fit again from a finished one.

Starts come from the pooled model, in which all groups have the typical values, and the likelihood is climbed
from each optimum of that. The pooled fit always looks poor, so it is the population's fit that decides
whether a few starts were enough.

Rates that can change places, such as those of absorption and elimination, give twin optima in which each
group has the same curves. Only the assumed independence of the deviations tells twins apart, which is no
evidence. So the twin that is nearer to the first start is the answer, and the other is its rival.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.grid import Grid
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.mesh import Defects, moved
from qlpspline.core.collocation.noise import POOR, unexplained
from qlpspline.core.collocation.scales import mesh_tolerance, sizes_of
from qlpspline.core.problem import Problem
from qlpspline.fitting.initialise.dispersion import completed, without_signs
from qlpspline.fitting.initialise.routes import solution_at
from qlpspline.fitting.initialise.starts import N_TO_OPPOSITE, Starts
from qlpspline.fitting.multistart.ranking import TIE, rival_of
from qlpspline.fitting.multistart.search import MOST_ITERATIONS, search
from qlpspline.fitting.optimise.marquardt import MOST_REFIT_ITERATIONS, TOL, Region
from qlpspline.fitting.options import Options
from qlpspline.fitting.result import Estimate, FitError, Outcome, Rival
from qlpspline.fitting.trace import Trace
from qlpspline.fitting.uncertainty.serial import drift_pvalue

from .groups import Mode
from .mixed_optimum import Climb
from .mixed_unknowns import Unknowns

_FIRST_SPREAD = 0.3
"""As a share of the typical value. It is usual among patients, plots and batches."""
_APART = 0.5
"""Two pooled optima are the same unless their logarithms differ by this much in all."""
_MOST_CLIMBS, _HOPELESS = 3, 0.1
"""From the pooled optima; and the deviance for each measurement by which one may lag and still be tried."""
_KNOT_MARGIN, _KEPT_KNOTS = 0.02, 0.2
"""The pooled curve's knots must also hold those of faster groups; and at least this share of them stays."""


class _End(NamedTuple):
    number: int
    climb: Climb
    mode: Mode
    converged: bool
    is_twin: bool
    """Of one that was climbed before."""

    @property
    def standing(self) -> float:
        """A climb that has not converged must be clearly ahead."""
        return self.mode.value + (not self.converged)


@dataclass
class _Climbs:
    unknowns: Unknowns
    starts: Starts
    options: Options
    ends: list[_End] = field(default_factory=list)
    tried: list[Array] = field(default_factory=list)
    """The pooled θ that they came from."""

    def from_pooled(self, pooled: Estimate) -> None:
        """Pooling can drive a rate off to where it has no effect, which then gets its first value back."""
        starts, outcomes = self.starts, pooled.outcomes
        lost, first = starts.runaways(pooled) | (pooled.theta == 0), starts.first.theta
        near = outcomes[0].deviance + _HOPELESS * starts.problem.nobs
        optima = [outcomes[0]._replace(theta=np.where(lost, first, pooled.theta))]
        optima += [own for own in outcomes[1:] if own.converged and own.deviance < near]
        climbed: list[float] = []
        for own in sorted(
            optima,
            key=lambda own: (own.deviance > optima[0].deviance + TIE, self._distance(own.theta, first)),
        ):
            if len(climbed) < _MOST_CLIMBS and self.climb(
                own.number, pooled, own.theta, any(abs(own.deviance - other) < TIE for other in climbed)
            ):
                climbed.append(own.deviance)

    def _distance(self, theta: Array, other: Array) -> float:
        return float(np.nansum(np.abs(np.log(np.abs(theta / other)))[self.starts.of_curves]))

    def climb(self, number: int, pooled: Estimate, theta: Array, is_twin: bool = False) -> bool:
        """Whether the start is new, and leads to an optimum."""
        if any(self._distance(theta, own) < _APART for own in self.tried):
            return False
        self.tried.append(theta)
        trace = Trace(self.options.maxiter or MOST_ITERATIONS, self.options.observer)
        if (found := _first(self.unknowns, self.starts, pooled, theta, trace)) is None:
            return False
        climb, mode = found
        climb.tol = self.options.tol or TOL
        self.ends.append(_End(number, climb, *climb.maximum(mode), is_twin))
        return self.ends[-1].converged

    def best(self) -> _End:
        """Of two that tie, the earlier."""
        ends = [end for end in self.ends if not end.is_twin]
        least = min(end.standing for end in ends)
        return next(end for end in ends if end.standing < least + TIE)

    def leave_no_doubt(self) -> bool:
        if not (self.ends and (end := self.best()).converged):
            return False
        estimate = end.climb.estimate(end.mode)
        return unexplained(estimate.step) < POOR and not self.starts.runaways(estimate).any()

    def result(self) -> Estimate:
        if not self.ends:
            raise FitError
        best = self.best()
        estimate = _unsigned(best.climb, best.mode, best.converged)
        assert estimate.population is not None
        rest = sorted((end for end in self.ends if end is not best), key=lambda end: end.standing)
        first = Outcome(best.number, estimate.population.deviance, not estimate.failure, estimate.theta)
        others = (Outcome(end.number, end.mode.deviance, end.converged, end.mode.point.theta) for end in rest)
        optima = [(end.mode.point.theta, end.standing - best.standing) for end in rest if end.converged]
        return estimate.amended(
            outcomes=(first, *others),
            rival=Rival(*optima[0]) if optima and optima[0][1] < -TIE else rival_of(estimate, optima),
            drift_pvalue=np.nan if estimate.failure else drift_pvalue(estimate),
        )


def fit_mixed(problem: Problem, is_full: bool, starts: Starts, options: Options) -> Estimate:
    """`starts` are of the pooled problem, whose θ is the first part of this one's."""
    climbs, pooled = _Climbs(Unknowns(problem, is_full), starts, options), None
    few = N_TO_OPPOSITE if np.isnan(starts.hints.theta[starts.of_curves]).any() else 1
    for n_starts in [options.n_starts] if options.n_starts or starts.estimated_times else [few, None]:
        with suppress(FitError):
            pooled = search(
                starts, replace(options, observer=None, tol=None, maxiter=None, n_starts=n_starts)
            )
            climbs.from_pooled(pooled)
        if climbs.leave_no_doubt():
            return climbs.result()
        if pooled is not None:
            climbs.climb(0, pooled, starts.first.theta)
    return climbs.result()


def _unsigned(climb: Climb, mode: Mode, converged: bool) -> Estimate:
    count = climb.unknowns.n_fixed
    psi = np.append(without_signs(mode.point)[:count], mode.psi[count:])
    if not np.array_equal(psi, mode.psi):
        mode = climb.first_mode(psi, mode.point, mode.weights.state_scale, mode.pulls) or mode
    return climb.checked(mode, converged)


def _first(
    unknowns: Unknowns, starts: Starts, pooled: Estimate, theta: Array, trace: Trace
) -> tuple[Climb, Mode] | None:
    """From the pooled problem's θ. Initial values that it left free are parameters here."""
    problem, random, point = unknowns.problem, unknowns.random, pooled.step.point
    theta = np.where((theta == 0) & (pooled.problem.low == 0), starts.balanced[0], theta)
    if not (np.array_equal(theta, pooled.theta) and pooled.weights.limit):
        if (solution := solution_at(pooled, theta, pooled.held_initial)) is None:
            return None
        point = solution
    # The search is generous with knots, and each one here costs many steps.
    defects = Defects(point, pooled.weights.state_scale)
    point = moved(point, defects.refined(_KNOT_MARGIN * mesh_tolerance(point), _KEPT_KNOTS))
    point = completed(problem, point, theta, pooled.initial, pooled.weights.precision)
    whole = point.theta
    at = problem.layout.index[0, random.typical]
    errors = np.sqrt(pooled.inverse.variances()[at] * problem.n_groups) * ~pooled.inverse.undetermined[at]
    spreads = _FIRST_SPREAD * np.where(
        random.logged, 1.0, np.hypot(theta[at], np.minimum(errors, starts.balanced[0][at]))
    )
    climb = Climb(unknowns, _region(unknowns, whole, spreads), trace)
    psi, pulls = unknowns.vector(whole, np.diag(spreads**2)), np.zeros((problem.n_groups, len(spreads)))
    mode = climb.first_mode(psi, point, pooled.weights.state_scale, pulls)
    return mode and (climb, mode)


def _region(unknowns: Unknowns, theta: Array, spreads: Array) -> Region:
    sizes = unknowns.sizes(sizes_of(theta), spreads)
    return Region(unknowns.low, unknowns.high, sizes, np.zeros(len(sizes), dtype=bool))


def mode_of(estimate: Estimate, problem: Problem, theta: Array) -> tuple[Climb, Mode]:
    """From the estimate's curves, which are those of its own θ."""
    population, random = estimate.population, estimate.problem.random
    assert population is not None and random is not None and random.whitening is not None
    unknowns = Unknowns(replace(problem, random=replace(random, whitening=None)), population.is_full)
    variances = np.maximum(
        population.covariance.diagonal(), np.nan_to_num(population.variance_errors, posinf=1.0)
    )
    climb = Climb(unknowns, _region(unknowns, theta, np.sqrt(variances)), Trace(MOST_REFIT_ITERATIONS))
    deviations = random.deviations(theta[problem.layout.index])
    pulls = deviations @ np.linalg.pinv(population.covariance, hermitian=True)
    point = Point(
        Grid(estimate.problem, estimate.basis, collocating=True), estimate.coefs.copy(), estimate.theta
    )
    mode = climb.first_mode(
        unknowns.vector(theta, population.covariance), point, estimate.weights.state_scale, pulls
    )
    if mode is None:
        raise FitError
    return climb, mode


def refit_mixed(estimate: Estimate, problem: Problem, theta: Array) -> Estimate:
    climb, mode = mode_of(estimate, problem, theta)
    mode, converged = climb.maximum(mode)
    return climb.estimate(mode).amended(failure="" if converged else "iteration")
