"""From first curves to a checked maximum of the marginal likelihood.

A measurement at the domain's start, of a state whose initial value is free, can be fitted exactly whatever
the process noise. So L grows without limit as σ → 0, and near that spike, or with many groups, its maximum
in σ is lost or far too low. The descent therefore begins on a corrected likelihood. That integrates out the
initial values that are measured, drops the factor 1/σ of any other measurement that can be fitted exactly,
and has one factor σ more, so that σ stays as far from zero as the data can resolve (Chung and others, 2013).
From there it goes on to the maximum of L itself, and keeps that unless it is the spike, or the corrected
likelihood rejects it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import fits
from qlpspline.core.collocation.drift_mesh import finer_knots
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.mesh import moved
from qlpspline.core.collocation.scales import drifting_scales
from qlpspline.core.collocation.step import Step, Weights
from qlpspline.core.linear.arrow import Inverse
from qlpspline.core.splines.basis import Basis
from qlpspline.fitting.accuracy.switches import meets_moving_jump
from qlpspline.fitting.accuracy.verification import follows_departure
from qlpspline.fitting.optimise.differences import as_quadratic, covariance, observed_hessian
from qlpspline.fitting.optimise.marquardt import LEG, TOL, Region, descend, planned
from qlpspline.fitting.optimise.trust_region import LEAST_DAMPING
from qlpspline.fitting.result import Correction, Estimate, Marginal
from qlpspline.fitting.trace import Trace

from .drift_unknowns import Unknowns
from .paths import PLAIN, DriftLikelihood, Mode
from .variances import doubts

_ROUGH_TOL = 0.2
"""For the corrected likelihood, until it is known to be the one that counts."""
_MOST_REFINEMENTS = 6
"""Of one mode's knots. Each may cut an interval into six."""
_NO_NOISE, _SPIKE = 1e-4, 2e-2
"""Shares of the corrected σ²: what stands for zero, and below which a fall can only end in the spike."""
KEPT_NOISE = 0.3
"""Beside a spike, a profile may lower σ² to this share, which is short of where the spike begins."""
REJECTED = 3.84
"""The 95% point of χ² on one degree of freedom."""
_ALLOWED_SHIFT, _ALLOWED_CHANGE, _AIM = 0.1, 0.1, 0.3
"""On twice the knots: of ψ in standard errors, and of −2 log L. Knots are halved down to `_AIM` of these."""
_UNSEEN = 1e-12
"""A share of the information, or of a variance, that is zero but for rounding."""
_MOST_HALVINGS = 4
"""Each cuts the error by 2 to the power of the degree. If four do not help, the curves are not smooth."""


class End(NamedTuple):
    mode: Mode
    region: Region
    converged: bool

    def standing(self, other: Mode | None = None) -> float:
        """The deviance without the spike, by which ends are compared; or that of an `other` mode."""
        mode = other or self.mode
        return mode.deviance + mode.correction_by(_without_spike(self.mode)[0])


@dataclass(frozen=True)
class Climb:
    unknowns: Unknowns
    sizes: Array
    """The typical size of each entry of θ."""
    trace: Trace
    tol: float = TOL

    def first_mode(self, point: Point, weights: Weights) -> Mode | None:
        """On the point's knots, or finer ones."""
        likelihood = DriftLikelihood(self.unknowns, point.grid, weights.state_scale)
        psi = self.unknowns.vector(point.theta, point.coefs[point.grid.starts], weights)
        mode = likelihood.at(psi, point.coefs)
        return mode and self._resolved(mode)

    def region(self, mode: Mode) -> Region:
        unknowns, scale, problem = self.unknowns, mode.likelihood.scale, self.unknowns.problem
        # No process noise is larger than that which carries a state over its scale from one time to the next.
        most_drift = (
            scale[unknowns.drifting] ** 2 * len(problem.times) / (problem.duration * problem.n_groups)
        )
        sizes = unknowns.join(self.sizes, scale[unknowns.free], mode.psi[unknowns.noise_at], most_drift)
        linear = unknowns.join(0.0, np.isin(unknowns.free, problem.process.logged), 0.0, 0.0) > 0
        return Region(unknowns.low, unknowns.high, sizes, linear)

    def maximum(self, mode: Mode) -> End:
        at, region = self.unknowns.noise_at, self.region(mode)
        fair, spiky = _without_spike(mode)
        if (own := self.unknowns.problem.likelihood) is not None:
            # Its scales are among θ, so only the integral can keep them from the spike. Counts have none.
            is_spiky = (
                fair.integrated and own.noise_only.any() and not all(each.is_count for each in own.families)
            )
            return self.descend(mode.corrected(Correction(bool(is_spiky))), region, self.tol)
        if not (len(at) or fair.integrated):
            return self.descend(mode, region, self.tol)
        corrected = self.descend(mode.corrected(fair._replace(penalty=fair.penalty + 1)), region, _ROUGH_TOL)
        if not corrected.converged:
            return corrected
        low = region.low.copy()
        low[at] = np.maximum(low[at], corrected.mode.psi[at] * np.where(spiky, _SPIKE, _NO_NOISE))
        plain = self.descend(corrected.mode.corrected(PLAIN), replace(region, low=low), self.tol)
        spiked = spiky & (plain.mode.psi[at] <= low[at]) & (low[at] > region.low[at])
        if plain.converged and not spiked.any() and plain.standing() < corrected.standing() + REJECTED:
            low[at] = np.maximum(low[at], plain.mode.psi[at] * KEPT_NOISE * spiky)
            return plain._replace(region=replace(region, low=low))
        return self.descend(corrected.mode, region, self.tol)

    def constrained(self, mode: Mode, earlier: Marginal) -> End:
        """The maximum of the likelihood as it was corrected for an earlier fit of the same data."""
        region = self.region(mode)
        low = region.low.copy()
        low[self.unknowns.noise_at] = earlier.least_noise
        return self.descend(mode.corrected(earlier.correction), replace(region, low=low), self.tol)

    def descend(self, mode: Mode, region: Region, tol: float) -> End:
        while True:
            with self.trace.at_most(LEG):
                mode, converged = descend(mode, region, tol, self.trace)
                paused = self.trace.spent and not converged
            finer = self._resolved(mode)
            if self.trace.spent or (finer is mode and not paused):
                return End(finer, region, converged and finer is mode)
            mode = finer

    def _resolved(self, mode: Mode) -> Mode:
        drifting = ~np.isinf(self.unknowns.choice.values)
        for _ in range(_MOST_REFINEMENTS):
            basis = finer_knots(mode.point, mode.likelihood.scale, drifting)
            if basis is None or (finer := on_knots(mode, basis)) is None:
                break
            mode = finer
        return mode

    def checked(self, end: End) -> Estimate:
        """Twice the knots must leave the fit where it is, and an integrator must follow the curves."""
        failure, shift = "iteration", 0.0
        for halving in range(_MOST_HALVINGS + 1 if end.converged else 0):
            finer, excess, shift = _on_halved_knots(end)
            failure = "knots" if excess > 1 else ""
            if finer is None or excess < _AIM or halving == _MOST_HALVINGS:
                break
            if not (again := self.descend(finer, end.region, self.tol)).converged:
                break
            end = again
        estimate = self.estimate(end, errors=end.converged)
        if not failure and not follows_departure(estimate.step):
            failure = "integration"
        if meets_moving_jump(estimate.step):
            failure = "switch"
        return estimate.amended(failure=failure, shift=shift)

    def estimate(self, end: End, errors: bool = False) -> Estimate:
        """With `errors`, the covariance is from the Hessian, and a last Newton step is taken."""
        mode, region = end.mode, end.region
        hessian = observed_hessian(mode, region.low) if errors else None
        inverse = self.unknowns.of_theta(covariance(mode, hessian, region.low))
        if hessian is not None:
            chart = region.chart(mode, mode.model())
            last = mode.near(chart.moved(planned(mode.model(hessian), chart, LEAST_DAMPING)))
            mode = last if last is not None and last.value < mode.value else mode
        noise, drift, df = doubts(mode)
        marginal = Marginal(
            choice=self.unknowns.choice,
            deviance=mode.deviance - mode.point.prior_cost,
            correction=mode.likelihood.correction,
            value=mode.value,
            least_noise=region.low[self.unknowns.noise_at],
            inverse=inverse,
            noiseless=self.unknowns.members @ (noise < REJECTED),
            evidence=drift,
            df=df,
        )
        step = Step(Point(mode.point.grid, mode.coefs, mode.point.theta), mode.weights)
        failure = "" if end.converged else "iteration"
        return Estimate.at(step, marginal=marginal, failure=failure, records=self.trace.records)


def on_knots(mode: Mode, basis: Basis) -> Mode | None:
    if not fits(mode.point.grid.problem, basis, drifting=True):
        return None
    point = moved(Point(mode.point.grid, mode.coefs, mode.point.theta), basis)
    scale = drifting_scales(point, mode.likelihood.scale)
    return replace(mode.likelihood, grid=point.grid, scale=scale).at(mode.psi, point.coefs)


def _on_halved_knots(end: End) -> tuple[Mode | None, float, float]:
    """The mode there, the discrepancy as a multiple of what is allowed, and the shift in standard errors."""
    finer = on_knots(end.mode, end.mode.point.grid.basis.halved())
    if finer is None:
        return None, np.inf, np.inf
    model = end.mode.model()
    chart = end.region.chart(end.mode, model)
    move = planned(finer.model(), chart, LEAST_DAMPING) - planned(model, chart, LEAST_DAMPING)
    shift = float(np.sqrt(abs(move @ model.times(move))))
    return finer, max(shift / _ALLOWED_SHIFT, abs(finer.value - end.mode.value) / _ALLOWED_CHANGE), shift


def _without_spike(mode: Mode) -> tuple[Correction, Array]:
    """The correction that just removes the spike, and which σ² have one."""
    unknowns, grid = mode.likelihood.unknowns, mode.point.grid
    sites, state = grid.data, grid.problem.observation.state
    at_start = grid.padded(grid.problem.is_at_start)[..., None] * sites.weight
    columns = mode.data_response * np.sqrt(at_start)[..., None]
    columns[..., unknowns.noise.start :] = 0.0
    quadratic = as_quadratic(mode, sites.products(columns, columns))
    blocks = Inverse.of(quadratic, as_quadratic(mode, mode.information).diagonal * _UNSEEN).blocks()
    leverages = (columns @ blocks[sites.group, None] * columns).sum(-1)
    # The user has copied such a measurement into the known initial values.
    copied = (at_start > 0) & (mode.point.data.residual**2 * mode.weights.precision < _UNSEEN)
    exact = np.maximum(leverages, copied)
    integrated = (unknowns.measured_starts[:, state] & (state >= 0))[sites.group, None]
    penalty, spent = (own.sum((0, 1)) @ unknowns.members for own in (exact * ~integrated, exact))
    return Correction(bool(unknowns.measured_starts.any()), penalty), spent > 0.5
