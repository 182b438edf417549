"""The fit by marginal likelihood, and the same fit again from a finished one.

The likelihood may have one maximum with little process noise and another with much, so it is climbed from
both sides: from curves that follow the data, and from the best solution of the ODE. The search for that
solution is slow where no solution comes near the data, and is left out where the first climb leaves no doubt.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import require_room
from qlpspline.core.collocation.drift_mesh import first_knots
from qlpspline.core.collocation.grid import Grid
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.mesh import first_basis, moved
from qlpspline.core.collocation.noise import deviance_at, estimate_precision, is_plentiful
from qlpspline.core.collocation.scales import compliance_at, drifting_scales, sizes_of
from qlpspline.core.collocation.step import Weights
from qlpspline.core.problem import Problem
from qlpspline.fitting.initialise.continuation import Continuation
from qlpspline.fitting.initialise.dispersion import under
from qlpspline.fitting.initialise.starts import Starts
from qlpspline.fitting.multistart.ranking import TIE, rival_of
from qlpspline.fitting.multistart.search import DEGREE, MOST_ITERATIONS, search
from qlpspline.fitting.optimise.marquardt import MOST_REFIT_ITERATIONS, TOL
from qlpspline.fitting.options import Options
from qlpspline.fitting.result import Estimate, FitError, Marginal, Outcome
from qlpspline.fitting.trace import Trace
from qlpspline.fitting.uncertainty.serial import drift_pvalue

from .drift_optimum import KEPT_NOISE, REJECTED, Climb, End
from .drift_unknowns import Unknowns
from .paths import PLAIN, Mode
from .variances import doubts

_LOOSE_SPAN, _STIFF_SPAN = 1.0, 0.2
"""The first γ from either side, as for a stage: in radians of the data, and in lengths of the domain."""
_CLEAR, _LIKELY = 9.0, 2.0
"""Wald's χ² of a process noise. Above the first the search is left out, and above the second kept short."""
_WHITE = 1e-3
"""Errors of prediction with a higher p-value for their correlation show no pattern."""
_NO_GAIN = 0.08
"""Process noise that lowers the deviance by less moves no estimate by much, and is taken as none."""


class _Path(NamedTuple):
    number: int
    climb: Climb
    end: End
    standing: float


@dataclass
class _Climbs:
    starts: Starts
    options: Options
    paths: list[_Path] = field(default_factory=list)
    """The best first. Of two that tie, the earlier stays ahead."""

    def trace(self) -> Trace:
        return Trace(self.options.maxiter or MOST_ITERATIONS, self.options.observer)

    def from_data(self, number: int) -> None:
        """From the second of the relaxed stages, since the first has only matched slopes."""
        starts, trace = self.starts, self.trace()
        start = starts.draw(number, None) if number else starts.first
        basis = first_basis(starts.problem, starts.variogram.rate, DEGREE)
        require_room(starts.problem, first_knots(starts.problem, basis, self.options.degree), drifting=True)
        for stage in list(islice(Continuation(starts, start, basis, trace), 2))[-1:]:
            self._add(
                number, stage.point, stage.weights.state_scale, _LOOSE_SPAN / starts.variogram.rate, trace
            )

    def from_solution(self, exact: Estimate) -> None:
        """And from its rival, which has only θ to start from."""
        point, scale, span = exact.step.point, exact.weights.state_scale, _STIFF_SPAN * exact.problem.duration
        self._add(exact.outcomes[0].number, point, scale, span, self.trace())
        for outcome in exact.outcomes:
            if exact.rival and outcome.theta is exact.rival.theta:
                other = Point(point.grid, point.coefs.copy(), outcome.theta)
                self._add(outcome.number, other, scale, span, self.trace())

    def loosened(self, exact: Estimate | None) -> None:
        """From the side of much process noise, where the stages are of little use."""
        if exact is None:
            self.from_data(0)
        else:
            self._add(
                exact.outcomes[0].number, exact.step.point, exact.weights.state_scale, None, self.trace()
            )

    def _add(self, number: int, point: Point, scale: Array, span: float | None, trace: Trace) -> None:
        problem, options = self.starts.target, self.options
        point = moved(point, first_knots(point.grid.problem, point.grid.basis, options.degree))
        point = point if point.scored else under(problem, point)
        sizes = np.abs(
            point.theta if point.theta.all() else np.where(point.theta, point.theta, self.starts.balanced[0])
        )
        climb = Climb(Unknowns(problem, options.compliance), sizes, trace, options.tol or TOL)
        if point.defined and (mode := climb.first_mode(point, _first_weights(point, scale, span))):
            end = climb.maximum(mode)
            # A path that has not converged must be clearly ahead.
            path = _Path(number, climb, end, end.standing() + (not end.converged))
            self.paths.insert(sum(other.standing < path.standing + TIE for other in self.paths), path)

    def evidence(self) -> float:
        """Wald's χ² for the process noise, if ample data show no pattern that the best fit has missed."""
        if not (self.paths and self.paths[0].end.converged and is_plentiful(self.starts.problem)):
            return 0.0
        _, climb, end, _ = self.paths[0]
        return doubts(end.mode).drift if drift_pvalue(climb.estimate(end)) > _WHITE else 0.0

    def result(self, others: tuple[Outcome, ...] = ()) -> Estimate:
        """`others` are solutions of the ODE, listed for the starts from which there was no climb."""
        if not self.paths:
            raise FitError
        best, *rest = self.paths
        estimate = best.climb.checked(best.end)
        assert estimate.marginal is not None
        first = Outcome(best.number, estimate.marginal.deviance, not estimate.failure, estimate.theta)
        climbs = [
            Outcome(
                number, end.mode.deviance - end.mode.point.prior_cost, end.converged, end.mode.point.theta
            )
            for number, _, end, _ in rest
        ]
        by_number = {outcome.number: outcome for outcome in reversed([first, *climbs, *others])}
        del by_number[first.number]
        rivals = (
            (path.end.mode.point.theta, path.standing - best.standing) for path in rest if path.end.converged
        )
        outcomes = first, *sorted(by_number.values(), key=lambda outcome: outcome.deviance)
        return estimate.amended(outcomes=outcomes, rival=rival_of(estimate, rivals))


def fit_marginal(starts: Starts, options: Options) -> Estimate:
    climbs = _Climbs(starts, options)
    # The stages relax every equation, so hidden states that must obey theirs end far from any course.
    are_drawn = (starts.measured | ~np.isinf(options.compliance.values)).all()
    n_starts = options.n_starts
    for number in range(n_starts or int(are_drawn)):
        climbs.from_data(number)
    if n_starts is None:
        if (evidence := climbs.evidence()) > _CLEAR:
            return climbs.result()
        n_starts = 1 if evidence > _LIKELY else None
    try:
        exact = search(starts, replace(options, degree=None, n_starts=n_starts))
    except FitError:
        exact = None
    if exact is not None:
        climbs.from_solution(exact)
    if not (options.n_starts or are_drawn):
        climbs.loosened(exact)
    if exact is None:
        return climbs.result()
    best = climbs.paths[0] if climbs.paths else None
    gain = _gain(best, exact) if best else 0.0
    may_be_exact = not np.isfinite(options.compliance.values).any()
    if may_be_exact and (best is None or (not exact.failure and gain < _NO_GAIN + (not best.end.converged))):
        return _without_drift(exact, Unknowns(exact.problem, options.compliance), best)
    estimate = climbs.result(exact.outcomes)
    assert estimate.marginal is not None
    evidence = gain if may_be_exact else np.inf
    doubt = exact.doubt if gain < _CLEAR and len(estimate.outcomes) > 1 else ""
    return estimate.amended(marginal=replace(estimate.marginal, evidence=evidence), doubt=doubt)


def _gain(path: _Path, exact: Estimate) -> float:
    """In the deviance over a solution of the ODE, unless the corrected likelihood rejects that verdict."""
    if not exact.weights.limit or exact.failure == "integration":
        return np.inf
    own, point, unknowns = path.end.mode, exact.step.point, path.climb.unknowns
    precision = estimate_precision(exact.problem, point.column_ssr, 0)
    gain = (
        precision @ point.column_ssr
        - exact.problem.counts @ np.log(precision)
        + point.further_cost
        - own.deviance
    )
    if not (own.likelihood.correction.integrated and own.weights.process_variance.any()):
        return float(gain)
    psi = unknowns.vector(
        point.theta, point.coefs[point.grid.starts], replace(exact.weights, precision=precision)
    )
    with suppress(np.linalg.LinAlgError):
        mode = Mode(
            replace(own.likelihood, grid=point.grid), psi, point, np.zeros_like(point.process.residual)
        )
        if (corrected := path.end.standing(mode) - path.end.standing()) > REJECTED:
            return float(max(gain, corrected))
    return float(gain)


def _first_weights(point: Point, scale: Array, span: float | None) -> Weights:
    """Without a `span`, each state may drift by its own scale in the course of the record."""
    problem, scale = point.grid.problem, drifting_scales(point, scale)
    precision = estimate_precision(problem, point.column_ssr, problem.layout.size + problem.n_free_initial)
    if span is None:
        return Weights(precision, problem.duration / scale**2, scale)
    # A likelihood's residuals have no σ to take up the misfit of a first curve.
    misfit = np.maximum(precision * point.column_ssr / problem.counts, 1.0) if problem.likelihood else 1.0
    signal = precision * point.variation / problem.variation / misfit
    return Weights(precision, compliance_at(problem, span, signal, scale), scale)


def _without_drift(exact: Estimate, unknowns: Unknowns, best: _Path | None) -> Estimate:
    """The default fit, as the marginal likelihood's maximum. The `best` climb has done no better."""
    problem = exact.problem
    noise = unknowns.noise_of(exact.weights.precision)
    climbed = best.climb.estimate(best.end).marginal if best and best.end.converged else None
    own = deviance_at(exact.step.point)
    is_level = climbed is not None and abs(climbed.deviance - own) < REJECTED
    noiseless = climbed.noiseless if climbed and is_level else np.zeros(len(problem.counts), dtype=bool)
    least = np.maximum(KEPT_NOISE * noise, unknowns.low[unknowns.noise_at])
    marginal = Marginal(
        unknowns.choice,
        own,
        PLAIN,
        own + exact.step.point.prior_cost,
        least,
        None,
        noiseless,
        evidence=0.0,
        df=np.inf,
    )
    return exact.amended(marginal=marginal, failure=exact.failure or ("" if best else "iteration"))


def refit_marginal(estimate: Estimate, problem: Problem, theta: Array) -> Estimate:
    """Other bounds keep the likelihood as it was corrected, and other data get their own."""
    assert estimate.marginal is not None
    point = Point(Grid(problem, estimate.basis, collocating=True), estimate.coefs.copy(), theta)
    if not estimate.weights.marginal:
        point = moved(point, first_knots(problem, estimate.basis, None))
    sizes = sizes_of(theta)
    climb = Climb(Unknowns(problem, estimate.marginal.choice), sizes, Trace(MOST_REFIT_ITERATIONS))
    if not point.defined or (mode := climb.first_mode(point, estimate.weights)) is None:
        raise FitError
    is_new = problem.values is not estimate.problem.values
    return climb.estimate(climb.maximum(mode) if is_new else climb.constrained(mode, estimate.marginal))


def mode_under(estimate: Estimate, point: Point) -> Mode:
    """The estimate's own mode, from its curves in the same model with every other unknown in θ."""
    assert estimate.marginal is not None
    problem = replace(point.grid.problem, moves=False)
    point = Point(Grid(problem, point.grid.basis, collocating=True), point.coefs.copy(), point.theta)
    if not estimate.weights.marginal:
        point = moved(point, first_knots(problem, point.grid.basis, None))
    weights = replace(
        estimate.weights,
        precision=problem.known_precision,
        state_scale=drifting_scales(point, estimate.weights.state_scale),
    )
    climb = Climb(Unknowns(problem, estimate.marginal.choice), np.abs(point.theta), Trace(0))
    if (mode := climb.first_mode(point, weights)) is None:
        raise FitError
    return mode
