"""The least-squares fit of the ODE's solution: the best of as many starts as the problem calls for."""

from dataclasses import replace

import numpy as np

from qlpspline.core.step import Step

from .descent import Descent
from .estimate import Estimate, FitError, Options, Trace, inverse_hessian
from .mesh import first_basis, moved
from .noise import serial_correlation
from .stages import Climber, Path, settle
from .starts import Starts
from .verification import verify

DEGREE = 5
TOL = 2e-3
_MOST_PATHS = 24
_MOST_UNDEFINED = 200
_SAME_MISFIT = 0.01


def best_path(starts: Starts, options: Options) -> Path:
    """Follow paths until the best is beyond doubt, or enough others have ended at the same fit."""
    problem, tol = starts.problem, options.tol or TOL
    degree = DEGREE if options.basis else options.degree or DEGREE
    basis = first_basis(problem, starts.survey.rate, degree)
    best: Path | None = None
    start, others = starts.first(), starts.others()
    followed = agreeing = 0
    for _ in range(_MOST_UNDEFINED):
        path = Climber(starts, start, options).climb(basis)
        if path is not None:
            followed += 1
            if path.end.settled and (best is None or path.misfit < best.misfit + 10):
                path.end = settle(path.end, path.trace, tol)
            if best is None or path.misfit < best.misfit - _SAME_MISFIT:
                best, agreeing = path, 1
                needed, least = _confirmations(starts, best)
            elif path.misfit < best.misfit + _SAME_MISFIT:
                agreeing += 1
            if (agreeing >= needed and followed >= least) or followed >= _MOST_PATHS:
                break
            if followed == 4 and not best.end.settled:
                basis = first_basis(problem, starts.survey.rate, degree, density=3.0)
        start = next(others)
    if best is None:
        raise FitError
    return best


def _confirmations(starts: Starts, path: Path) -> tuple[int, int]:
    """How many paths must end at this fit, and how many be tried, before it is taken for the best."""
    step, problem = path.end.step, starts.problem
    if not path.end.settled or step is None:
        return _MOST_PATHS, _MOST_PATHS
    point = step.point
    unexplained = step.weights.precision @ point.column_ssr / step.information
    correlation = serial_correlation(point)
    if unexplained < 1e-9:
        return 1, 1
    inverse = inverse_hessian(step)
    vague = inverse.undetermined.any() or _runs_away(starts, step, inverse.variances())
    if (unexplained > 0.2 and correlation > 1.5) or vague:
        return 4, 8
    plentiful = problem.nobs >= 30 + 3 * problem.layout.size
    # With every state measured and f linear in θ, the first stage forgets the start.
    if (starts.measured.all() and not starts.hints.delicate.any()) or (plentiful and correlation < 2):
        return 1, 1
    return (3, 5) if correlation > 2 else (2, 3)


def _runs_away(starts: Starts, step: Step, variances: np.ndarray) -> bool:
    """Whether a parameter may be on a plateau that reaches to infinity."""
    theta = step.point.theta
    loose = (variances > 25 * theta**2) & (theta != 0)
    return bool(loose.any() and (loose & (np.abs(theta) > 30 * starts.balanced[0])).any())


def finish(descent: Descent, trace: Trace, tol: float) -> Estimate:
    """Check a converged descent against an integrator, and refine its knots until they agree."""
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
    return Estimate.at(step, failure=failure, shift=shift, records=trace.records)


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
