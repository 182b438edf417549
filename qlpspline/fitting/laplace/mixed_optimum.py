"""From first curves to a checked maximum of a population's likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import fits
from qlpspline.core.collocation.grid import Grid
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.mesh import Defects, moved
from qlpspline.core.collocation.scales import mesh_tolerance, state_scales
from qlpspline.core.collocation.step import Step, Weights
from qlpspline.core.linear.arrow import Inverse
from qlpspline.core.splines.basis import Basis
from qlpspline.fitting.accuracy.switches import meets_moving_jump
from qlpspline.fitting.accuracy.verification import verify
from qlpspline.fitting.optimise.differences import covariance, inverse_of, observed_hessian
from qlpspline.fitting.optimise.marquardt import LEG, TOL, Region, descend
from qlpspline.fitting.result import Estimate, Population
from qlpspline.fitting.trace import Trace

from .groups import MixedLikelihood, Mode
from .mixed_unknowns import Unknowns

_ROUGH_TOL = 1.0
"""For the first knots, which were placed for one curve that is common to all groups."""
_HYSTERESIS, _KEPT_KNOTS, _MOST_REFINEMENTS = 3.0, 0.6, 6
"""As for any solution."""
_MOST_CHECKS = 4
"""Each tightens the knots' tolerance ten to a hundred times."""
_LEAST_VARIANCE = 1e-6
"""As a share of what one group can resolve. It stands for zero in the rows of a step."""


@dataclass
class Climb:
    unknowns: Unknowns
    region: Region
    trace: Trace
    tol: float = TOL
    strictness: float = 1.0
    """Scales the tolerance of the knots."""

    def first_mode(self, psi: Array, point: Point, scale: Array, pulls: Array) -> Mode | None:
        """The point's grid may be of another problem with the same states."""
        problem = replace(self.unknowns.problem, priors=())
        weights = Weights(problem.known_precision, np.zeros(len(scale)), scale, limit=True)
        grid = Grid(replace(problem, timing=point.grid.problem.timing), point.grid.basis, collocating=True)
        point = Point(grid, point.coefs.copy(), self.unknowns.theta(psi, pulls))
        return MixedLikelihood(self.unknowns, weights, self.trace).at(psi, point, pulls)

    def maximum(self, mode: Mode) -> tuple[Mode, bool]:
        """And whether it has converged."""
        tol = max(_ROUGH_TOL, self.tol)
        while True:
            with self.trace.at_most(LEG):
                mode, converged = descend(mode, self.region, tol, self.trace)
                paused = self.trace.spent and not converged
            finer = self._resolved(mode)
            if self.trace.spent or (finer is mode and not paused and tol == self.tol):
                return finer, converged and finer is mode and tol == self.tol
            mode, tol = finer, tol if paused else self.tol

    def _resolved(self, mode: Mode) -> Mode:
        for _ in range(_MOST_REFINEMENTS):
            defects = Defects(mode.point, state_scales(mode.point, mode.weights.state_scale))
            tolerance = self.strictness * mesh_tolerance(mode.point)
            if not defects.exceed(_HYSTERESIS * tolerance):
                break
            if (finer := _on(mode, defects.refined(tolerance, _KEPT_KNOTS))) is None:
                break
            mode = finer
        return mode

    def checked(self, mode: Mode, converged: bool) -> Estimate:
        """Held against an integrator, on finer knots until the two agree."""
        failure, shift = "iteration", 0.0
        for check in range(_MOST_CHECKS if converged else 0):
            step = self._step(mode)
            verdict = verify(step, self.trace, self.strictness, in_pieces=False)
            failure = "integration" if verdict.excess > 1 else "switch" if meets_moving_jump(step) else ""
            shift = verdict.shift
            if verdict.excess <= 1 or check == _MOST_CHECKS - 1:
                break
            self.strictness *= verdict.tightening
            finer = self._resolved(mode)
            if (other := _on(mode, mode.point.grid.basis.halved()) if finer is mode else finer) is None:
                break
            mode, converged = self.maximum(other)
            if not converged:
                failure = "iteration"
                break
        return self.estimate(mode, errors=converged).amended(failure=failure, shift=shift)

    def _step(self, mode: Mode) -> Step:
        """With the deviations as further rows, so that the groups borrow from each other."""
        unknowns, own = self.unknowns, self.unknowns.random.own
        resolved = 1 / (
            mode.subjects.information[:, own, own].mean(0) + 1 / self.region.sizes[mode.is_variance]
        )
        root = np.linalg.cholesky(mode.covariance + np.diag(_LEAST_VARIANCE * resolved))
        random = replace(unknowns.random, whitening=np.linalg.inv(root))
        point = mode.subjects.predicted(unknowns.theta(mode.psi, mode.pulls))
        problem = replace(unknowns.problem, random=random, timing=point.grid.problem.timing)
        return Step(
            Point(Grid(problem, point.grid.basis, collocating=True), point.coefs, point.theta), mode.weights
        )

    def estimate(self, mode: Mode, errors: bool = False) -> Estimate:
        """With `errors`, the covariance is from the Hessian."""
        unknowns, low = self.unknowns, self.region.low
        inverse = covariance(mode, observed_hessian(mode.for_hessian(), low) if errors else None, low)
        # A variance on its bound has no Hessian, but the information still says how large it could be.
        free = inverse_of(mode, mode.model().gram[:, :-1, :-1], np.zeros(len(low), dtype=bool))
        is_held = mode.is_variance & (mode.psi <= low)
        others = replace(inverse, undetermined=inverse.undetermined & ~is_held)
        held, other = (_variance_errors(mode, own) for own in (others, free))
        population = Population(
            covariance=mode.covariance,
            variance_errors=np.where(mode.covariance.diagonal() > 0, held, other),
            is_full=unknowns.is_full,
            deviance=mode.deviance,
            value=mode.value,
            inverse=_of_theta(mode, inverse),
        )
        return Estimate.at(self._step(mode), population=population, records=self.trace.records)


def _on(mode: Mode, basis: Basis) -> Mode | None:
    if not fits(mode.point.grid.problem, basis):
        return None
    return mode.on(moved(mode.point, basis), state_scales(mode.point, mode.weights.state_scale))


def given_psi(mode: Mode) -> tuple[Estimate, Inverse]:
    """The groups' curves, and the covariance of θ, if ψ were known."""
    layout, point = mode.layout, mode.subjects.predicted(mode.likelihood.unknowns.theta(mode.psi, mode.pulls))
    estimate = Estimate.at(Step(point, mode.weights))
    return estimate, _of_theta(mode, Inverse.zero(layout))


def _variance_errors(mode: Mode, inverse: Inverse) -> Array:
    """Of Ω's diagonal; infinite where the data do not determine it."""
    unknowns = mode.likelihood.unknowns
    slopes, at = np.einsum("saa->as", unknowns.covariance_slopes(mode.psi)), slice(unknowns.n_fixed, None)
    loading = slopes @ inverse.loading[at]
    errors = np.sqrt(np.abs((loading @ inverse.corner * loading).sum(1)))
    return np.where((slopes != 0) @ inverse.undetermined[at], np.inf, errors)


def _of_theta(mode: Mode, inverse: Inverse) -> Inverse:
    """A group's own values are uncertain for given ψ, and through it (Kass and Steffey, 1989)."""
    unknowns, slopes = mode.likelihood.unknowns, mode.subjects.slopes
    layout, responses, r = unknowns.problem.layout, mode.responses * slopes[..., None], len(mode.covariance)
    loading = np.zeros((layout.size, inverse.loading.shape[1]))
    loading[layout.index] = responses @ inverse.loading[mode.layout.index]
    by_own = responses[:, layout.own[:, None], mode.layout.own]
    own = by_own @ inverse.own @ by_own.swapaxes(1, 2)
    own[:, -r:, -r:] += mode.conditional * slopes[:, None, -r:] * slopes[:, -r:, None]
    lost = np.zeros(layout.size, dtype=bool)
    lost[: unknowns.n_fixed] = inverse.undetermined[: unknowns.n_fixed]
    lost[layout.index[:, unknowns.random.own]] = lost[layout.index[:, unknowns.random.typical]]
    return Inverse(layout, own, loading, inverse.corner, lost)
