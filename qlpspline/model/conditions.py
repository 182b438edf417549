"""Conditions on the states and their derivatives."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlpspline._arguments import count, number, positive_number
from qlpspline._errors import InputError, InputTypeError, unknown_name
from qlpspline.core.problem import Conditions
from qlpspline.data import Table


@dataclass(frozen=True)
class Condition:
    """A known value of a state, or of one of its derivatives, at one time. It holds in every group.

    Parameters
    ----------
    state : str
    time : number, date or duration
        On the data's own axis, within the domain.
    value : float
    deriv : int
        The order of the derivative; 0 for the state itself.
    weight : float, optional
        By default the condition is exact. With a weight, the paper's κ, it counts as one more
        measurement with variance 1/κ.
    """

    state: str
    time: Any
    value: float
    deriv: int = 0
    weight: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", number(self.value, "Condition: value"))
        object.__setattr__(self, "deriv", count(self.deriv, "Condition: deriv"))
        if self.weight is not None:
            object.__setattr__(self, "weight", positive_number(self.weight, "Condition: weight"))


def read_conditions(
    given: Any, states: Sequence[str], table: Table, initial: Mapping[str, float | str]
) -> tuple[Condition, ...]:
    """The conditions with numeric times, less those that only repeat another."""
    if isinstance(given, Condition):
        given = [given]
    if given is None:
        return ()
    if not isinstance(given, Iterable) or isinstance(given, str | Mapping):
        raise InputTypeError(f"conditions must be a list of Condition, not a {type(given).__name__}.")
    kept: list[Condition] = []
    exact: dict[tuple[str, float, int], float] = {}
    for position, condition in enumerate(given):
        where = f"conditions[{position}]"
        if not isinstance(condition, Condition):
            raise InputTypeError(f"{where} is {condition!r}. Give a Condition(state, time, value).")
        if condition.state not in states:
            raise unknown_name(condition.state, "state", states, where)
        condition = replace(condition, time=_time(condition.time, table, where))
        if condition.weight is None:
            key = condition.state, condition.time, condition.deriv
            earlier: float | str | None = exact.get(key)
            if not condition.deriv and condition.time in table.domain[:, 0]:
                earlier = initial.get(condition.state, earlier)
            if earlier is not None and earlier != condition.value:
                raise InputError(
                    f"{where} sets {condition.state!r} to {condition.value:g} at "
                    f"{table.axis.describe(condition.time)}, which contradicts the value {earlier!r} given "
                    "for the same place. Remove one, or give this one a weight."
                )
            if key in exact or (earlier is not None and (table.domain[:, 0] == condition.time).all()):
                continue
            exact[key] = condition.value
        kept.append(condition)
    return tuple(kept)


def _time(given: Any, table: Table, where: str) -> float:
    times = table.axis.to_numbers(given, f"{where}.time")
    if len(times) != 1:
        raise InputError(f"{where} has {len(times)} times. Give a Condition for each.")
    start, end = table.domain[:, 0].max(), table.domain[:, 1].min()
    if not start <= times[0] <= end:
        describe = table.axis.describe
        raise InputError(
            f"{where} is at {describe(times[0])}, outside the domain from {describe(start)} to "
            f"{describe(end)}. Widen it with domain=(start, end)."
        )
    return float(times[0])


def as_arrays(
    conditions: Sequence[Condition], states: Sequence[str], logged: np.ndarray
) -> Conditions | None:
    if not conditions:
        return None
    state = np.array([states.index(condition.state) for condition in conditions])
    value = np.array([condition.value for condition in conditions])
    value[logged[state]] = np.log(value[logged[state]])
    return Conditions(
        state=state,
        time=np.array([condition.time for condition in conditions]),
        deriv=np.array([condition.deriv for condition in conditions]),
        value=value,
        weight=np.array([condition.weight or np.inf for condition in conditions]),
    )
