"""The least-squares fit of the ODE's solution: the best of as many starts as the problem calls for."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from qlpspline.core.arrow import Inverse
from qlpspline.core.step import Step

from .descent import Descent
from .estimate import Estimate, FitError, Options, inverse_hessian, shift_in_errors
from .mesh import first_basis, moved
from .noise import misfit, serial_correlation
from .stages import Path, settle
from .starts import Starts
from .verification import verify

DEGREE = 5
TOL = 2e-3
_MOST_PATHS = 24
_MOST_STARTS = 200
_SAME_MISFIT = 0.01


def best_path(starts: Starts, options: Options) -> Path:
    """Follow paths until the best is beyond doubt, or enough others have ended at the same fit."""
    tol = options.tol or TOL
    best: Path | None = None
    waiting: list[Path] = []
    agreeing, needed, least = 0, _MOST_PATHS, _MOST_PATHS
    for followed, path in enumerate(_begun(starts, options), 1):
        path.climb()
        # A curve that may still depart from the ODE fits better than the solution that it leads to.
        if best is None or misfit(path.end.point) < best.misfit + 3:
            promising = path.unexplained < 0.15
            if promising or best is None:
                path.leap()
            if path.misfit == np.inf and promising:
                path.persist()
            elif path.misfit == np.inf:
                waiting.append(path)
        if waiting and followed % 4 == 0:
            waiting.remove(patient := min(waiting, key=lambda other: misfit(other.staged.point)))
            if path.misfit == np.inf or path is patient:
                (path := patient).persist()
        if path.misfit < (best.misfit + 10 if best else np.inf):
            path.end = settle(path.end, path.trace, tol)
        if best is None or path.misfit < best.misfit - _SAME_MISFIT:
            best, agreeing = path, 1
            needed, least = _confirmations(starts, best)
        elif path.misfit < best.misfit + _SAME_MISFIT:
            agreeing += 1
            if _is_twin(best, path):
                if np.nansum(_remoteness(starts, path)) < np.nansum(_remoteness(starts, best)):
                    best, path = path, best
                best.twin = path.end.point.theta
        elif (
            best.misfit == np.inf
            and misfit(path.end.point) < misfit(best.end.point)
            and path.end.weights.limit
        ):
            best = path
        if (agreeing >= needed and followed >= least) or followed >= _MOST_PATHS:
            break
    if best is None:
        raise FitError
    return best


def _begun(starts: Starts, options: Options) -> Iterator[Path]:
    """Paths through their first stage, from each start at which the model is defined."""
    degree = DEGREE if options.basis else options.degree or DEGREE
    basis = first_basis(starts.problem, starts.survey.rate, degree)
    for number, start in enumerate(islice(chain([starts.first()], starts.others()), _MOST_STARTS)):
        path = Path(starts, start, options)
        if path.begin(basis.halved() if number % 3 == 2 else basis):
            yield path


def _confirmations(starts: Starts, path: Path) -> tuple[int, int]:
    """How many paths must end at this fit, and how many be tried, before it is taken for the best."""
    step, problem = path.end.step, starts.problem
    if step is None:
        return _MOST_PATHS, _MOST_PATHS
    point = step.point
    unexplained = step.weights.precision @ point.column_ssr / step.information
    correlation = serial_correlation(point)
    if unexplained < 1e-9:
        return 1, 1
    inverse = inverse_hessian(step)
    vague = inverse.undetermined.any() or _runaways(starts, step, inverse).any()
    if (unexplained > 0.2 and correlation > 1.5) or vague:
        return 4, 10
    plentiful = problem.nobs >= 30 + 3 * problem.layout.size
    # With every state measured and f linear in θ, the first stage forgets the start.
    if starts.measured.all() and not starts.hints.delicate.any():
        return 1, 1
    # White residuals leave little to gain, but hidden states can still swap roles at almost no cost.
    distinct = point.theta**2 > 9 * inverse.variances()
    expected = starts.measured.all() or (_remoteness(starts, path)[distinct] < np.log(3)).all()
    if plentiful and correlation < 2.5 and expected:
        return 1, 1
    return (
        (3, 4 if starts.measured.all() else 8)
        if correlation > 2.5
        else (2, 3 if starts.measured.all() else 4)
    )


def _remoteness(starts: Starts, path: Path) -> np.ndarray:
    """The logarithm of the factor between each estimate and the user's start; NaN without one."""
    return np.abs(np.log(path.end.point.theta / starts.hints.theta))


def _is_twin(best: Path, other: Path) -> bool:
    """Whether an equally good fit has other estimates, that are more than mirror images."""
    assert best.end.step is not None
    theta, rival = best.end.point.theta, other.end.point.theta
    return shift_in_errors(np.abs(rival) - np.abs(theta), best.end.step) > 1 and bool(
        (theta * rival >= 0).all()
    )


def _runaways(starts: Starts, step: Step, inverse: Inverse) -> np.ndarray:
    """The parameters that may be on a plateau that reaches to infinity."""
    theta = step.point.theta
    loose = (inverse.variances() > theta**2) & (theta != 0) & ~inverse.undetermined
    return loose & (np.abs(theta) > 30 * starts.balanced[0]) if loose.any() else loose


def finish(path: Path, tol: float) -> Estimate:
    """Check a converged descent against an integrator, and refine its knots until they agree."""
    descent, trace = path.end, path.trace
    failure, shift, strictness = "iteration", 0.0, 1.0
    for _ in range(4):
        if descent.step is None:
            break
        verdict = verify(descent.step, strictness)
        failure, shift = ("" if verdict.excess <= 1 else "integration"), verdict.shift
        if not failure or strictness < 1e-4:
            break
        strictness *= float(np.clip(0.2 / verdict.excess, 0.01, 0.1))
        finer = settle(descent, trace, tol, strictness)
        if finer.point.grid is descent.point.grid:
            # The error estimate is blind to the fault, as it is to a pulse between two nodes.
            point = moved(descent.point, descent.point.grid.basis.halved().halved())
            finer = settle(Descent(point, descent.weights), trace, tol, strictness)
        if not finer.settled:
            break
        descent = finer
    step = descent.step or any_step(descent)
    if not failure and not meets_conditions(step):
        failure = "conditions"
    runaway = _runaways(path.starts, step, inverse_hessian(step))
    return Estimate.at(
        step, failure=failure, shift=shift, records=trace.records, twin=path.twin, runaway=runaway
    )


def any_step(descent: Descent) -> Step:
    """A linearisation at a point that has not converged, so that it can still be shown."""
    for weights in (descent.weights, replace(descent.weights, limit=False)):
        try:
            step = Step(descent.point, weights)
            if np.isfinite(step.joint.gram).all() and np.isfinite(step.edf):
                return step
        except np.linalg.LinAlgError:
            continue
    raise FitError


def meets_conditions(step: Step) -> bool:
    if step.point.conditions is None:
        return True
    rows, weight = step.terms[1]
    exact = np.isinf(rows.sites.weight)
    return bool((weight * rows.residual**2)[exact].sum() < 1e-10 * step.information)
