"""What happens to each group, and when: its inputs, its events, and the times at which totals restart."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qlpspline._errors import InputError
from qlpspline.core.arrow import Layout
from qlpspline.core.function import Array
from qlpspline.data import Table
from qlpspline.equations.events import texts_of
from qlpspline.equations.inputs import Input
from qlpspline.equations.motion import Parameters, Setting, levels_of, make_schedule
from qlpspline.equations.schedule import Schedule, event_times, is_before
from qlpspline.equations.scope import Names
from qlpspline.equations.system import System
from qlpspline.model.specification import Specification, vocabulary_of


class Experiment(NamedTuple):
    parameters: Parameters
    setting: Setting
    schedule: Schedule
    constants: Mapping[str, Array]
    """The columns and inputs that have one value for each group."""
    named: Names
    """The definitions that can be worked out, in the order of `schedule.formulas.named`."""


def constants_of(table: Table) -> dict[str, Array]:
    levels = {name: levels_of(forcings) for name, forcings in table.inputs.items()}
    return {name: own for name, own in levels.items() if own is not None} | table.constants


def make_experiment(system: System, table: Table, spec: Specification) -> Experiment:
    free = {name: slot for slot, name in enumerate(spec.free)}
    layout = Layout(np.array([name in spec.varying for name in free], dtype=bool), len(table.domain))
    names = spec.parameters
    parameters = Parameters(
        names, [free.get(n, -1) for n in names], [spec.fixed.get(n, 0.0) for n in names], layout
    )
    vocabulary = vocabulary_of(system, table)
    inputs: dict[str, Any] = {name: table.inputs[name] for name in vocabulary.inputs}
    for where, text in texts_of(spec.events).items():
        for name in vocabulary.names_in(text, where):
            if name in table.constants and name not in inputs:
                inputs[name] = [Input([0.0], [value], "step") for value in table.constants[name]]
    measured, restarts = table.group + 1j * table.times, None
    if table.idle is not None:
        restarts = np.union1d(measured, table.idle[:, 0] + 1j * table.idle[:, 1])
    setting = Setting(table.domain, measured, inputs, spec.events, table.doses, restarts)
    position: dict[str, int] = {state: k for k, state in enumerate(system.states)}
    texts = (spec.observe.get(column, column) for column in table.columns)
    observed = [(column, position.get(text, text)) for column, text in zip(table.columns, texts, strict=True)]
    known = {*names, *system.states, *inputs}
    named = tuple(
        name for name in system.definitions if known.issuperset(vocabulary.names_in(f"`{name}`", name))
    )
    schedule = make_schedule(system, parameters, setting, observed, named)
    if spec.events or table.doses:
        _check_times(schedule, table)
    constants = constants_of(table) if spec.initial or spec.steady else {}
    return Experiment(
        parameters, setting, schedule, {k: v for k, v in constants.items() if k not in names}, named
    )


def known_times(schedule: Schedule, table: Table) -> list[tuple[str, Array, Array]]:
    """The times of events that are not estimated, with the words that name them, and their groups."""
    with np.errstate(all="ignore"):
        found = [(f"events[{position}]", time, group) for position, time, group in event_times(schedule)]
    return found + ([("events: a dose", table.doses.time, table.doses.group)] if table.doses else [])


def _check_times(schedule: Schedule, table: Table) -> None:
    """An event after the domain is kept for forecasts, unless all are: that is a slip in the units."""
    sources = [source for source in known_times(schedule, table) if len(source[1])]

    def outside(where: str, time: float, group: int, remedy: str) -> InputError:
        start, end = map(table.axis.describe, table.domain[group])
        whose = "" if table.group_labels is None else f" of group {table.group_labels[group]!r}"
        at = table.axis.describe(time) if np.isfinite(time) else "no defined time"
        return InputError(f"{where} is at {at}, outside the domain{whose}, from {start} to {end}. {remedy}")

    for where, time, group in sources:
        if (early := np.flatnonzero(is_before(time, group, table.domain))).size:
            raise outside(where, time[early[0]], group[early[0]], "Start earlier, with domain=(start, None).")
    if (
        sources
        and not schedule.moves
        and all((time > table.domain[group, 1]).all() for _, time, group in sources)
    ):
        where, time, group = sources[0]
        raise outside(where, time[0], group[0], "Check its time, or widen it with domain=(start, end).")
