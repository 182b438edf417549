"""An ODE with its inputs and events, as the core's functions. Fits and simulations are both built on this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlpspline._errors import InputError
from qlpspline.core.arrays import Array
from qlpspline.core.linear.arrow import Layout
from qlpspline.core.model.forcings import Forcing, Forcings
from qlpspline.equations.events import Doses, Event
from qlpspline.equations.formulas import compile_formulas, infusion_name, is_counted, running_name
from qlpspline.equations.inputs import Input
from qlpspline.equations.numeric import NumericFunction
from qlpspline.equations.schedule import Schedule, Steps
from qlpspline.equations.scope import Names
from qlpspline.equations.system import System


class Parameters(NamedTuple):
    """All `names`, the ODE's first. Each is free parameter `slots[i]`, or if negative `constants[i]`."""

    names: Names
    slots: list[int]
    constants: list[float]
    layout: Layout


@dataclass(frozen=True)
class Setting:
    """What each group is given."""

    domain: Array
    measured: Array
    """group + i·time of the measurements, in order."""
    inputs: Mapping[str, Sequence[Forcing]]
    """The ODE's own first."""
    events: Sequence[Event] = ()
    doses: Doses | None = None
    restarts: Array | None = None
    """group + i·time of every row, at each of which the totals start again."""


def make_schedule(
    system: System,
    parameters: Parameters,
    setting: Setting,
    observed: Sequence[tuple[str, str | int]] = (),
    named: Names = (),
    scales: Sequence[str | float] = (),
) -> Schedule:
    inputs = {**setting.inputs, **_infusions(setting)}
    vocabulary, sizes = system.vocabulary.with_inputs(list(inputs)), (len(system.params), len(system.inputs))
    formulas = compile_formulas(
        system.function, vocabulary, parameters.names, sizes, observed, named, setting.events, scales
    )
    series, length = list(inputs.values()), float(np.ptp(setting.domain))
    spans = (
        [np.ptp(getattr(item[0], "times", 0.0)) or length for item in series] if formulas.has_tables else []
    )
    are_opaque = not all(isinstance(each, Input) for by_group in series for each in by_group)
    forcings = Forcings(series, [levels_of(item) for item in series], spans, are_opaque)
    function = system.function
    schedule = Schedule(
        formulas=formulas,
        events=setting.events,
        steps=_steps(system.states, formulas.n_states, setting),
        forcings=forcings,
        layout=parameters.layout,
        slots=parameters.slots,
        constants=parameters.constants,
        domain=setting.domain,
        measured=setting.measured,
        opaque=function if isinstance(function, NumericFunction) and function.reads_time() else None,
    )
    for position, clock in formulas.event_clocks:
        for k in clock.graph.leaves(clock.outputs, "u"):
            if forcings.levels[k] is None:
                raise InputError(
                    f"events[{position}].time uses the input {vocabulary.inputs[k]!r}, which changes in "
                    "time. Use a column that is constant within a group."
                )
    return schedule


def levels_of(forcings: Sequence[Forcing]) -> Array | None:
    """Each group's value, for an input that is constant in every group."""
    # A subclass stands for a function that is absent.
    if all(
        type(each) is Input and (each.values == each.values[0]).all()
        for each in {id(f): f for f in forcings}.values()
    ):
        return np.array([forcing.values[0] for forcing in forcings if isinstance(forcing, Input)])
    return None


def _staircase(starts: Array, ends: Array, rates: Array) -> Input:
    """The sum of the rates that are under way."""
    times, place = np.unique(np.concatenate([starts, ends]), return_inverse=True)
    level = np.cumsum(np.bincount(place, np.concatenate([rates, -rates]), len(times)))
    level[np.cumsum(np.bincount(place, np.repeat([1, -1], len(starts)), len(times))) == 0] = 0.0
    before = np.min(times, initial=0.0)
    return Input(np.append(before - 1 - abs(before), times), np.append(0.0, level), "step")


def _infusions(setting: Setting) -> dict[str, Sequence[Forcing]]:
    inputs: dict[str, Sequence[Forcing]] = {}
    groups, doses = len(setting.domain), setting.doses
    for position, event in enumerate(setting.events):
        if is_counted(event):
            starts = np.array(event.time)
            running = _staircase(starts, starts + event.duration, np.ones(len(starts)))
            inputs[running_name(position)] = [running] * groups
    if doses is not None and doses.duration.any():
        order = np.argsort(doses.group, kind="stable")
        for state, amounts in doses.amounts.items():
            if len(rows := order[((doses.duration > 0) & (amounts != 0))[order]]):
                inputs[infusion_name(state)] = [
                    _staircase(
                        doses.time[each],
                        doses.time[each] + doses.duration[each],
                        amounts[each] / doses.duration[each],
                    )
                    for each in np.split(rows, np.searchsorted(doses.group[rows], np.arange(1, groups)))
                ]
    return inputs


def _steps(states: Names, n_states: int, setting: Setting) -> list[Steps]:
    steps, doses = [], setting.doses
    if doses is not None:
        added = np.zeros((len(doses.time), n_states))
        for state, amounts in doses.amounts.items():
            added[:, states.index(state)] = amounts
        rows = (doses.duration == 0) & added.any(1)
        steps.append(Steps(doses.time[rows], doses.group[rows], np.ones((1, n_states)), added[rows]))
    if n_states > len(states) and setting.restarts is not None:
        steps.append(restarts_at(setting.restarts, len(states), n_states))
    return steps


def restarts_at(rows: Array, first_total: int, n_states: int) -> Steps:
    kept = 1.0 * (np.arange(n_states) < first_total)
    return Steps(rows.imag, rows.real.astype(int), kept[None], np.zeros((1, n_states)))
