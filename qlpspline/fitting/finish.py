"""From a converged descent to an estimate that has been checked."""

from dataclasses import replace

import numpy as np

from qlpspline.core.step import Step

from .descent import Descent
from .estimate import Estimate, FitError, inverse_hessian
from .mesh import moved
from .search import runaways
from .stages import Path, settle
from .starts import Starts
from .switches import meets_moving_jump
from .verification import verify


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
        if finer.point.grid is descent.point.grid or not finer.settled:
            # The error estimate is blind to the fault, as it is to a pulse between two nodes, or to a kink.
            point = moved(descent.point, descent.point.grid.basis.halved().halved())
            finer = settle(Descent(point, descent.weights), trace, tol, min(10 * strictness, 1.0))
        if not finer.settled:
            break
        descent = finer
    step = descent.step or any_step(descent)
    if not failure and not meets_conditions(step):
        failure = "conditions"
    if not failure and meets_moving_jump(step):
        failure = "switch"
    return Estimate.at(step, failure=failure, shift=shift, records=trace.records, twin=path.twin)


def with_runaways(estimate: Estimate, starts: Starts) -> Estimate:
    step = estimate.step
    fields = {name: getattr(estimate, name) for name in ("failure", "shift", "records", "twin")}
    return Estimate.at(step, runaway=runaways(starts, step) & ~inverse_hessian(step).undetermined, **fields)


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
