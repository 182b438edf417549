"""From a converged descent to an estimate that has been checked."""

from dataclasses import replace

import numpy as np

from qlpspline.core.step import Step

from .descent import Descent
from .estimate import Estimate, FitError, inverse_hessian
from .search import runaways
from .stages import Path
from .starts import Starts
from .switches import meets_moving_jump


def finish(path: Path) -> Estimate:
    descent, trace, shift = path.end, path.trace, path.verdict.shift if path.verdict else 0.0
    failure = "iteration" if descent.step is None else "integration" if path.refuted else ""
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
