"""The user's arguments, checked, as plain values. With the ODE and the data they define a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlpspline._errors import InputError, InputTypeError
from qlpspline.data import Table
from qlpspline.equations import ODE
from qlpspline.equations.expressions import names_in
from qlpspline.model import arguments
from qlpspline.model.conditions import Condition

MAX_KNOTS = 1_000_000
MAX_DEGREE = 12


@dataclass(frozen=True)
class Specification:
    parameters: tuple[str, ...]
    """The ODE's, then those that only `observe` and `initial` use; fixed ones included."""
    initial: dict[str, float | str]
    conditions: tuple[Condition, ...]
    bounds: dict[str, tuple[float, float]]
    fixed: dict[str, float]
    varying: tuple[str, ...]
    noise: str | dict[str, float]
    """"pooled", "separate", or the known standard deviations; other columns then have their own τ."""
    observe: dict[str, str]
    transform: dict[str, str]
    positive: tuple[str, ...]
    knots: int | tuple[float, ...] | None
    degree: int | None


def read_observe(given: Any, ode: ODE) -> dict[str, str]:
    observe = arguments.mapping(given, "observe")
    for column, text in observe.items():
        if not isinstance(column, str) or not isinstance(text, str):
            raise InputTypeError(
                f'observe maps column names to text, as in {{"cases": "rho*I"}}; got {column!r}.'
            )
        if not set(names_in(text, f"observe[{column!r}]")) & set(ode.states):
            raise InputError(f"observe[{column!r}] uses none of the states: {', '.join(ode.states[:20])}.")
    return observe


def read_initial(given: Any, ode: ODE) -> dict[str, float | str]:
    found = arguments.by_name(given, ode.states, "state", "initial")
    initial: dict[str, float | str] = {}
    for state in (state for state in ode.states if state in found):
        value, where = found[state], f"initial[{state!r}]"
        if not isinstance(value, str):
            initial[state] = arguments.number(value, where)
            continue
        for name in names_in(value, where):
            if name in ode.states:
                raise InputError(
                    f"{where} uses the state {name!r}. Write both initial values with a new parameter, "
                    'as in {"S": "763 - I0", "I": "I0"}.'
                )
        initial[state] = value
    return initial


def new_names(texts: Mapping[str, Any], taken: Sequence[str], where: str) -> tuple[str, ...]:
    """The names in the texts that are not `taken`, in order of first appearance."""
    found = (
        n for key, text in texts.items() if isinstance(text, str) for n in names_in(text, f"{where}[{key!r}]")
    )
    return tuple(name for name in dict.fromkeys(found) if name not in taken)


def read_fixed(given: Any, parameters: Sequence[str]) -> dict[str, float]:
    found = arguments.by_name(given, parameters, "parameter", "fixed")
    return {name: arguments.number(value, f"fixed[{name!r}]") for name, value in found.items()}


def read_bounds(
    given: Any, parameters: Sequence[str], fixed: Mapping[str, float]
) -> dict[str, tuple[float, float]]:
    bounds = {}
    for name, pair in arguments.by_name(given, parameters, "parameter", "bounds").items():
        where = f"bounds[{name!r}]"
        if isinstance(pair, str | Mapping | set) or not np.iterable(pair) or len(pair := list(pair)) != 2:
            raise InputTypeError(f"{where} is {pair!r}. Give (low, high), with None for no limit.")
        low, high = (
            default if limit is None or limit == default else arguments.number(limit, where)
            for limit, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if not low < high:
            raise InputError(
                f"{where} is ({low:g}, {high:g}). Give low below high, or use fixed for one value."
            )
        if name in fixed and not low <= fixed[name] <= high:
            raise InputError(f"fixed[{name!r}] is {fixed[name]:g}, outside its bounds. Change one of them.")
        bounds[name] = low, high
    return bounds


def read_varying(
    given: Any, parameters: Sequence[str], fixed: Mapping[str, float], table: Table
) -> tuple[str, ...]:
    varying = arguments.names(given, parameters, "parameter", "varying")
    if varying and table.group_labels is None:
        raise InputError("varying needs group, the column that tells the experiments apart.")
    for name in varying:
        if name in fixed:
            raise InputError(f"{name!r} is in both fixed and varying. Remove it from one.")
    return varying


def read_noise(given: Any, table: Table) -> str | dict[str, float]:
    if isinstance(given, str):
        return arguments.choice(given, ("pooled", "separate"), "noise")
    deviations = arguments.spread(given, table.columns, "observed column", "noise")
    return {column: float(sd) for column, sd in zip(table.columns, deviations, strict=True) if sd > 0}


def read_knots(given: Any, table: Table) -> int | tuple[float, ...] | None:
    if given is None:
        return None
    most = MAX_KNOTS // len(table.domain)
    if np.ndim(given) == 0:
        return arguments.count(given, "knots", 0, most)
    if len(given) > most:
        raise InputError(
            f"knots has {len(given):,} positions, and the limit is {most:,}. Give fewer, or none."
        )
    positions = np.sort(table.axis.to_numbers(given, "knots")) if len(given) else np.zeros(0)
    start, end = table.domain[:, 0].min(), table.domain[:, 1].max()
    if len(outside := positions[(positions < start) | (positions > end)]):
        describe = table.axis.describe
        raise InputError(
            f"knots: {describe(outside[0])} is outside the domain from {describe(start)} to {describe(end)}. "
            "Give positions on the data's time axis, or a count."
        )
    return tuple(positions.tolist())
