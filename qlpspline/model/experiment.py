"""What happens to each group, and when: its inputs, its events, and the times at which totals restart."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qlpspline._errors import InputError
from qlpspline.core.arrays import Array
from qlpspline.core.linear.arrow import Layout
from qlpspline.core.splines.pspline import PSpline
from qlpspline.data import Table
from qlpspline.equations.delayed import history_texts
from qlpspline.equations.events import texts_of
from qlpspline.equations.formulas import Observed
from qlpspline.equations.inputs import Input
from qlpspline.equations.instants import is_before
from qlpspline.equations.motion import Parameters, Setting, levels_of, make_schedule
from qlpspline.equations.schedule import Schedule, event_times
from qlpspline.equations.scope import Names, Vocabulary
from qlpspline.equations.smooths import term_names
from qlpspline.equations.space.mesh import Mesh
from qlpspline.equations.space.readings import is_readable
from qlpspline.equations.system import System
from qlpspline.model.specification import Specification, noise_texts, size_name, vocabulary_of
from qlpspline.model.steps import check_times

_UNNAMED = " sigma "
"""The start of the name of a σ that has none. Nobody would write it."""
_OWN = " own "
"""The prefix of the groups' own values of a random parameter."""
_SAME_SPAN = 0.15
"""Intervals that differ by this share count as equally long, as calendar months should."""


def noise_column(name: str) -> int | None:
    """The column of one of the `unnamed` σ; None if all share it."""
    return None if name == _UNNAMED else int(name.removeprefix(_UNNAMED))


def start_name(state: int) -> str:
    """The name of a free initial value, where it is a varying parameter."""
    return f" start {state}"


class Experiment(NamedTuple):
    parameters: Parameters
    setting: Setting
    schedule: Schedule
    constants: Mapping[str, Array]
    """The columns and inputs that have one value for each group."""
    named: Names
    """The definitions that can be worked out, after the states of a PDE, as in `schedule.formulas.named`."""
    free: list[str]
    """The parameters that are estimated, and the terms of the unknown functions. Under a likelihood each σ
    that has no name follows, in a population or an explicit design the free initial values, and last the
    groups' own values."""
    unnamed: Names
    """The σ that are in θ without a name of the user's."""
    starts: tuple[int, ...]
    """The states of those initial values."""
    noise_only: list[str]
    """The names in `free` that only the noise uses."""


def constants_of(table: Table) -> dict[str, Array]:
    levels = {name: levels_of(forcings) for name, forcings in table.inputs.items()}
    return {name: each for name, each in levels.items() if each is not None} | table.constants


def likelihood_option(table: Table, spec: Specification) -> str:
    """The option, if any, that takes a model beyond least squares."""
    given = {
        "family": spec.family,
        "noise as an expression": noise_texts(spec.noise),
        "censored": table.limits is not None,
        "priors": spec.priors,
        "random": spec.random,
    }
    return next((name for name, present in given.items() if present), "")


def _scales(table: Table, spec: Specification, explicit: bool) -> list[str | float]:
    """The scale of each column's noise; none for plain least squares."""

    def scale(position: int, column: str) -> str | float:
        if (family := spec.family.get(column)) in ("poisson", "negbinomial"):
            return f"`{size_name(column)}`" if family == "negbinomial" else 1.0
        if isinstance(spec.noise, dict) and column in spec.noise:
            return spec.noise[column]
        return f"`{_UNNAMED}{'' if spec.noise == 'pooled' else position}`"

    if not (explicit or likelihood_option(table, spec)):
        return []
    return [scale(*each) for each in enumerate(table.columns)]


def _noise_only(system: System, spec: Specification, vocabulary: Vocabulary, free: list[str]) -> list[str]:
    starts = spec.steady.texts if spec.steady else spec.initial
    texts = [
        *spec.observe.values(),
        *starts.values(),
        *texts_of(spec.events).values(),
        *spec.history.values(),
    ]
    used = {*system.params, *(name for text in texts for name in vocabulary.names_in(text, ""))}
    return [
        name
        for name in free
        if name.removeprefix(_OWN) not in used and not name.startswith(start_name(0)[:-1])
    ]


def _row_times(table: Table, column: int) -> Array:
    """Each distinct group + 1j * time of a column's rows, with or without a measurement."""
    if (rows := table.periods.get(table.columns[column])) is not None:
        return np.unique(rows[:, 0] + 1j * rows[:, 1])
    idle = np.zeros((0, 2)) if table.idle is None else table.idle
    return np.union1d(table.group + 1j * table.times, idle[:, 0] + 1j * idle[:, 1])


def _periods(table: Table) -> tuple[list[Array], list[int]]:
    """The distinct sets of times at which totals restart, and which is each column's."""
    if table.idle is None:
        return [], [0] * len(table.columns)
    times = [_row_times(table, column) for column in range(len(table.columns))]
    distinct = {each.tobytes(): each for each in times}
    return list(distinct.values()), [list(distinct).index(each.tobytes()) for each in times]


def total_spans(table: Table, column: int, times: Array, group: Array) -> Array:
    """How long a column's total has been building up at each time. Past the data, it restarts at each."""
    ahead = times > table.domain[group, 1]
    starts = np.arange(len(table.domain)) + 1j * table.domain[:, 0]
    restarts = np.union1d(np.append(_row_times(table, column), starts), (group + 1j * times)[ahead])
    before = restarts[np.maximum(np.searchsorted(restarts, group + 1j * times) - 1, 0)]
    return np.where(before.real == group, times - before.imag, 0.0)


def usual_span(table: Table, column: int) -> float:
    """The interval that most of a column's totals cover, or NaN if they are irregular."""
    rows = table.weights[:, column] > 0
    spans = total_spans(table, column, table.times[rows], table.group[rows])
    median = float(np.median(spans))
    return median if median > 0 and is_about(spans, median).mean() > 0.5 else np.nan


def is_about(spans: Array, usual: float) -> Array:
    return np.abs(spans - usual) <= _SAME_SPAN * usual


def make_experiment(
    system: System,
    table: Table,
    spec: Specification,
    explicit: bool,
    splines: Mapping[str, PSpline],
    mesh: Mesh | None,
) -> Experiment:
    scales = _scales(table, spec, explicit)
    unnamed = tuple(
        dict.fromkeys(
            text[1:-1] for text in scales if isinstance(text, str) and text.startswith(f"`{_UNNAMED}")
        )
    )
    lacking = [k for k, state in enumerate(system.states) if state not in spec.initial]
    starts = tuple(map(start_name, lacking)) if (explicit or spec.random) and not spec.steady else ()
    individual = {name: _OWN + name for name in spec.random}
    terms = {term: name for name, spline in splines.items() for term in term_names(name, spline)}
    free = {
        name: slot for slot, name in enumerate([*spec.free, *terms, *unnamed, *starts, *individual.values()])
    }
    varying = {*spec.varying, *starts, *individual.values(), *(k for k in terms if terms[k] in spec.varying)}
    layout = Layout(np.array([name in varying for name in free], dtype=bool), len(table.domain))
    names = (*spec.parameters, *terms, *unnamed, *starts)
    parameters = Parameters(
        names,
        [free.get(individual.get(n, n), -1) for n in names],
        [spec.fixed.get(n, 0.0) for n in names],
        layout,
    )
    vocabulary = vocabulary_of(system, table)
    inputs: dict[str, Any] = {name: table.inputs[name] for name in vocabulary.inputs}
    profiles = spec.initial if system.space else {}
    for where, text in (texts_of(spec.events) | history_texts(spec.history) | profiles).items():
        for name in vocabulary.names_in(text, where):
            if name in table.constants and name not in inputs:
                inputs[name] = [Input([0.0], [value], "step") for value in table.constants[name]]
    measured, (restarts, periods) = table.group + 1j * table.times, _periods(table)
    setting = Setting(
        table.domain,
        measured,
        inputs,
        spec.events,
        table.doses,
        restarts,
        splines,
        profiles,
        mesh,
        spec.history,
    )
    position: dict[str, int] = {state: k for k, state in enumerate(system.states)}
    texts = (spec.observe.get(column, column) for column in table.columns)
    observed = list(map(Observed, table.columns, (position.get(text, text) for text in texts), periods))
    known = {*names, *system.states, *inputs}
    named = tuple(
        name for name in system.definitions if known.issuperset(vocabulary.names_in(f"`{name}`", name))
    )
    named = tuple(name for name in named if not vocabulary.has_delay(f"`{name}`", name))
    if system.space:
        named = system.states + tuple(name for name in named if is_readable(name, vocabulary))
    schedule = make_schedule(system, parameters, setting, observed, named, scales)
    if spec.events or table.doses:
        _check_times(schedule, table)
        for where, time, group in known_times(schedule, table) if system.step else ():
            check_times(system, table, time, group, where)
    constants = constants_of(table) if spec.initial or spec.steady else {}
    return Experiment(
        parameters,
        setting,
        schedule,
        {k: v for k, v in constants.items() if k not in names},
        named,
        list(free),
        unnamed,
        tuple(lacking) if starts else (),
        _noise_only(system, spec, vocabulary, [k for k in free if k not in terms]) if scales else [],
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
