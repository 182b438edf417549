"""`solve_ode()` in R."""

from typing import Any

import pandas as pd

from qlpspline import Input, InputError
from qlpspline.api.extension import Table, group_codes, names, unwrap

from . import _clock
from ._arguments import read_inputs, read_ode
from ._methods import Saved, restore

Values = dict[str, float]


def solve(
    equations: dict[str, Any], times: Any, initial: Values, params: Values, inputs: Any
) -> pd.DataFrame:
    ode = read_ode(**equations)
    # Python's `simulate` would pass over these.
    names(list(initial), ode.states, "state", "initial")
    names(list(params), ode.params, "parameter", "params")
    return ode.simulate(times, dict(initial), dict(params), read_inputs(dict(inputs))).reset_index(drop=True)


def solve_fit(saved: Saved, times: Any, initial: Values, params: Values, inputs: Any, group: Any) -> Any:
    """What is not given is the fit's own: its estimates, its inputs, and its states at the first time."""
    results = restore(saved)
    design, ode = unwrap(results).design, results.model.ode
    table, initial = design.table, dict(initial)
    code, *others = group_codes(table, group)
    if others:
        raise InputError("Each group has a solution of its own. Choose one with group.")
    label = table.group_labels[code] if table.group_labels else None
    numbers = table.axis.to_numbers(_clock.for_axis(times, table), "times")
    if len(initial) < len(ode.states) and len(numbers):
        initial = results.forecast(numbers[:1], group=group).iloc[0].to_dict() | initial
    estimates = results.params.to_dict() | design.spec.fixed
    own = {
        name: estimates[f"{name}[{label}]" if name in design.spec.varying else name] for name in ode.params
    }
    names(list(params), ode.params, "parameter", "params")
    forcings = {name: by_group[code] for name, by_group in table.inputs.items()}
    forcings |= {name: _on_axis(entry, table) for name, entry in read_inputs(dict(inputs)).items()}
    path = ode.simulate(numbers, initial, own | dict(params), forcings)
    return {"time": table.axis.to_index(numbers), "values": path.reset_index(drop=True)}


def _on_axis(entry: Any, table: Table) -> Any:
    if not isinstance(entry, Input) or entry.times.dtype.kind not in "mM":
        return entry
    times = entry.times if entry.zone is None else pd.DatetimeIndex(entry.times, tz="UTC")
    return Input(table.axis.to_numbers(_clock.for_axis(times, table), "inputs"), entry.values, entry.kind)
