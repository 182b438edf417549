"""The ODE and its inputs, to and from JSON.

A Python function is not saved, but a few of its values are. They tell whether the one that is passed to
`load` is the same. Until then its place is held by an object that says how to pass it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

import qlpspline._arguments as arguments
from qlpspline._errors import InputError
from qlpspline.core.arrays import Array
from qlpspline.core.model.forcings import Lookup
from qlpspline.data import Table
from qlpspline.data.groups import plain_label
from qlpspline.equations.inputs import Input, Unknown, as_forcing
from qlpspline.equations.space.statement import Space, read_space
from qlpspline.equations.system import System, read_names, system_from_text
from qlpspline.model.fit import Fit, RateSamples
from qlpspline.storage.values import Json, floats, number, positions, texts, write

# Irregular, so that the samples miss both the period of a forcing and the round times at which it jumps.
_SHARES = np.sort(np.arange(1, 9) * (np.sqrt(5) - 1) / 2 % 1)
_TOLERANCE = 1e-6


class AbsentFunction:
    """Stands in for a right-hand side that was a Python function."""

    uses_time = may_switch = False
    n_couplings = 0
    continued = jacobian = None

    def values(self, *arguments: Any) -> NoReturn:
        raise InputError(
            "This needs the model's Python function, which a saved fit does not hold. Pass it in again: "
            "qlpspline.load(path, ode=ode)."
        )

    def reads_input(self, position: int) -> bool:
        return True

    def patterned(self, wanted: tuple[bool, ...]) -> None:
        return None

    jet = pointwise = values


class AbsentInput(Input):
    """Stands in for an input that was a Python function. Its `times` and `values` are the samples."""

    def __init__(self, times: Array, values: Array, name: str) -> None:
        super().__init__(times, values)
        self.name = name

    def __call__(self, t: Any) -> NoReturn:
        raise InputError(
            f"This needs the Python function of the input {self.name!r}, which a saved fit does not hold. "
            f"Pass it in again: qlpspline.load(path, inputs={{{self.name!r}: function}})."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return AbsentInput, (self.times, self.values, self.name)


def _derivatives(system: System, times: Array, states: Array, params: Array, inputs: Array) -> Array:
    """Any function will do for the inputs that are read as tables, if it is always the same."""
    with np.errstate(all="ignore"):
        tables = [Lookup([np.sin], 0, 1.0)] * len(system.inputs) * (system.equations is not None)
        return system.function.values(times, states, list(params.T), [*inputs.T, *tables])


def _sample(fit: Fit) -> RateSamples:
    problem, estimate = fit.design.problem, fit.estimate
    if (system := fit.design.system).space:  # It is always text.
        roles = system.states, system.params, system.inputs, system.states
        return RateSamples(np.zeros(0), *(np.zeros((0, len(names))) for names in roles))
    group = (_SHARES * problem.n_groups).astype(int)
    start, end = problem.domain[group].T
    times = start + _SHARES * (end - start)
    system, series = fit.design.system, fit.design.table.inputs
    states = problem.process.natural(estimate.basis.evaluate(estimate.coefs, times, group))[
        :, fit.design.stated
    ]
    free = list(estimate.theta[problem.layout.index[group]].T)
    params = problem.process.arguments(free)[: len(system.params)]
    # Any values will do for an unknown function.
    inputs = [
        _SHARES
        if name in fit.design.spec.smooths
        else [series[name][g](t) for g, t in zip(group, times, strict=True)]
        for name in system.inputs
    ]
    p, u = (np.reshape([v + 0 * times for v in part], (len(part), len(times))).T for part in (params, inputs))
    return RateSamples(times, states, p, u, _derivatives(system, times, states, p, u))


def write_system(fit: Fit) -> Json:
    system, samples = fit.design.system, fit.samples or _sample(fit)
    return {
        "states": list(system.states),
        "params": list(system.params),
        "inputs": list(system.inputs),
        "equations": system.equations,
        "define": [[name, text] for name, text in system.definitions.items()],
        "space": system.space and _write_space(system.space),
        "step": system.step,
        "samples": {name: write(values) for name, values in samples._asdict().items()},
    }


def _write_space(space: Space) -> Json:
    boundary = [[key, list(texts)] for key, texts in space.boundary]
    return {
        "coordinates": list(space.coordinates),
        "limits": write(space.limits),
        "geometry": space.geometry,
        "boundary": boundary,
    }


def _read_space(saved: Json) -> Space:
    names = texts(saved, "coordinates")
    limits = dict(zip(names, floats(saved, "limits", len(names), 2), strict=True))
    return read_space(limits, dict(saved["boundary"]), saved["geometry"])


def read_system(saved: Json) -> tuple[System, RateSamples]:
    states, params, inputs = (texts(saved, key) for key in ("states", "params", "inputs"))
    if saved["equations"] is None:
        system = System(*read_names(states, params, inputs), None, AbsentFunction())
    else:
        space, equations = (
            saved["space"] and _read_space(saved["space"]),
            {s: saved["equations"][s] for s in states},
        )
        if not 0 <= (step := number(saved, "step")) < np.inf:
            raise ValueError("the step is no length of time")
        declared = inputs[len(space.coordinates) if space else 0 :]
        system = system_from_text(equations, params, declared, dict(saved["define"]), space, step)
    times = floats(saved["samples"], "times", -1)
    columns = zip(RateSamples._fields[1:], (states, params, inputs, states), strict=True)
    return system, RateSamples(
        times, *(floats(saved["samples"], k, len(times), len(names)) for k, names in columns)
    )


def given_system(saved: System, samples: RateSamples, given: System | None) -> System:
    if given is None:
        return saved
    for role in ("states", "params", "inputs"):
        if getattr(given, role) != getattr(saved, role):
            raise InputError(
                f"ode has the {role} {list(getattr(given, role))}, but the saved fit has "
                f"{list(getattr(saved, role))}. Pass the model that was fitted."
            )
    is_same = (given.equations, given.definitions, given.space) == (
        saved.equations,
        saved.definitions,
        saved.space,
    )
    if (given.space or saved.space) and not is_same:
        raise InputError("ode is not the PDE of the saved fit, which holds its own. Leave ode out.")
    if given.step != saved.step:
        raise InputError("ode is not the map of the saved fit, or has another step. Leave ode out.")
    if saved.space or isinstance(given.function, AbsentFunction):
        return saved
    # At an equilibrium the derivatives are only rounding error, so the states give a scale too.
    scale = 1e-3 * np.abs(samples.states).max(0) / np.abs(samples.times).max()
    differs = _differs(_derivatives(given, *samples[:-1]), samples.derivatives, scale)
    if differs.any():
        raise InputError(
            f"ode gives another derivative of {given.states[differs.any(0).argmax()]!r} than the model of "
            "the saved fit did. Pass the model that was fitted."
        )
    return given if saved.equations is None else saved


def _differs(found: Array, saved: Array, scale: Array | float = 0.0) -> Array:
    defined = np.isfinite(saved)
    saved = np.where(defined, saved, 0.0)
    return defined & ~(np.abs(found - saved) <= _TOLERANCE * (np.abs(saved).max(0) + scale))


def write_inputs(table: Table) -> Json:
    """Each input's distinct series, and which of them each group has."""
    saved = {}
    for name, forcings in table.inputs.items():
        series: list[Json] = []
        place: dict[int, int] = {}
        for forcing, (start, end) in zip(forcings, table.domain, strict=True):
            if id(forcing) not in place:
                place[id(forcing)] = len(series)
                series.append(_write_series(forcing, start + _SHARES * (end - start)))
        saved[name] = {"series": series, "by_group": [place[id(forcing)] for forcing in forcings]}
    return saved


def _write_series(forcing: Any, times: Array) -> Json:
    if isinstance(forcing, Unknown):
        return {"kind": "unknown"}
    if not isinstance(forcing, Input):
        return {"kind": "function", "times": write(times), "values": write(forcing(times))}
    kind = "function" if isinstance(forcing, AbsentInput) else forcing.kind
    return {"kind": kind, "times": write(forcing.times), "values": write(forcing.values)}


def _read_series(saved: Json, name: str) -> Input:
    if (kind := saved["kind"]) == "unknown":
        return Unknown()
    points = floats(saved, "times", -1), floats(saved, "values", -1)
    return AbsentInput(*points, name) if kind == "function" else Input(*points, kind)


def read_inputs(saved: Json, data: Json) -> dict[str, tuple[Any, ...]]:
    inputs = {}
    for name, entry in saved.items():
        series = [_read_series(one, name) for one in entry["series"]]
        inputs[name] = tuple(
            series[i] for i in positions(entry, "by_group", len(data["domain"]), len(series))
        )
    return inputs


def given_inputs(table: Table, given: Any) -> Table:
    """Saved series stay as they are, so the mapping that built the model can be passed whole."""
    inputs = dict(table.inputs)
    for name, entry in arguments.by_name(given, list(inputs), "input", "inputs").items():
        forcings, made = list(inputs[name]), {}
        by_label = {str(plain_label(k)): v for k, v in entry.items()} if isinstance(entry, Mapping) else None
        for group, label in enumerate(table.group_labels or [None]):
            absent = forcings[group]
            if not isinstance(absent, AbsentInput):
                continue
            function = entry if by_label is None else by_label.get(str(label))
            if function is None:
                whose = "" if label is None else f" for the group {label!r}"
                raise InputError(f"inputs[{name!r}] has no function{whose}. Pass the one that was fitted.")
            key = id(function), id(absent)
            if key not in made:
                made[key] = as_forcing(function, name)
                if _differs(made[key](absent.times), absent.values).any():
                    raise InputError(
                        f"inputs[{name!r}] gives other values than the input of the saved fit did. Pass the "
                        "function that was fitted."
                    )
            forcings[group] = made[key]
        inputs[name] = tuple(forcings)
    return replace(table, inputs=inputs)
