"""The fitted states carried past the domain by an integrator."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qlpspline._errors import InputError, QLPSplineWarning
from qlpspline.core.function import Array
from qlpspline.equations.inputs import Input
from qlpspline.fitting.integration import Integrator
from qlpspline.model.bends import find_bends
from qlpspline.model.curves import Points, group_codes, label_points, states_at
from qlpspline.model.fit import Fit

_RTOL = 1e-10


def forecast(fit: Fit, times: Any, group: Any) -> pd.DataFrame:
    table, estimate, design = fit.design.table, fit.estimate, fit.design
    codes, numbers = group_codes(table, group), table.axis.to_numbers(times, "times")
    start, end = table.domain[codes, :1], table.domain[codes, 1:]
    started = numbers >= start - 1e-9 * (end - start)
    if not started.any(0).all():
        raise InputError(
            f"times: {table.axis.describe(numbers.min())} is before the domain, which starts at "
            f"{table.axis.describe(start.min())}. Fit with an earlier start in domain."
        )
    which, position = started.nonzero()
    points = label_points(table, numbers[position], codes[which], group is None)
    inside = Points(np.minimum(points.times, table.domain[points.group, 1]), points.group, points.index)
    states = states_at(design, estimate.basis, estimate.coefs, inside)
    beyond = np.flatnonzero(points.times > inside.times)
    if len(beyond):
        with np.errstate(all="ignore"):
            states[beyond] = _integrate(fit, points.times[beyond], points.group[beyond])
        for message in _cautions(fit, points.times[beyond], points.group[beyond], states[beyond]):
            warnings.warn(message, QLPSplineWarning, stacklevel=3)
    return pd.DataFrame(states, index=points.index, columns=list(design.system.states))


def _integrate(fit: Fit, times: Array, group: Array) -> Array:
    estimate, problem, design = fit.estimate, fit.design.problem, fit.design
    ends = problem.domain[:, 1]
    ahead = np.column_stack([ends, np.maximum(ends + 1e-6 * problem.duration, times.max())])
    bends, jumps = find_bends(design.system, design.spec.fixed, problem.forcings, ahead)
    extended = replace(problem, domain=ahead, bends=bends, jumps=jumps)
    last = estimate.basis.evaluate(estimate.coefs, ends, np.arange(len(ends)))
    typical = np.abs(problem.process.natural(estimate.coefs)).max(0) * problem.resolution
    typical[problem.process.logged] = 0.0
    integrator = Integrator(extended, estimate.theta, _RTOL, _RTOL * typical + 1e-140, 1_000_000)
    states = np.empty((len(times), problem.n_states))
    for code in map(int, np.unique(group)):
        rows = np.flatnonzero(group == code)
        rows = rows[np.argsort(times[rows], kind="stable")]
        states[rows] = integrator.solve(code, ends[code], last[code], times[rows])
        # One failure loses the whole stretch, so find by bisection how far the solution does get.
        good, bad = 0, len(rows) if np.isnan(states[rows[-1]]).any() else 0
        while bad - good > 1:
            middle = (good + bad) // 2
            path = integrator.solve(code, ends[code], last[code], times[rows[:middle]])
            if np.isfinite(path).all():
                states[rows[:middle]], good = path, middle
            else:
                bad = middle
    states = problem.process.natural(states)
    positive = np.isin(design.system.states, design.spec.positive)
    states[:, positive] = np.maximum(states[:, positive], 0.0)
    return states


def _cautions(fit: Fit, times: Array, group: Array, states: Array) -> list[str]:
    describe, found = fit.design.table.axis.describe, []
    if (lost := np.isnan(states).any(1)).any():
        found.append(
            f"The forecast is NaN from {describe(times[lost].min())} on, where the integrator failed. The "
            "solution may blow up before then."
        )
    for name, forcings in fit.design.table.inputs.items():
        for forcing in (forcings[code] for code in np.unique(group)):
            # A step is meant to hold after its last time, and a lone value throughout.
            joined = isinstance(forcing, Input) and forcing.kind == "linear" and len(forcing.times) > 1
            if joined and forcing.times[-1] < times.max():
                found.append(
                    f"The input {name!r} ends at {describe(forcing.times[-1])}, and the forecast holds its "
                    "last value. Give the model inputs that cover the forecast."
                )
                break
    return found
