"""A reaction network in text, and its parts as the public interface takes them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from qlpspline._errors import InputError, listed
from qlpspline.api.ode import ODE
from qlpspline.equations.events import Event
from qlpspline.formats.text import as_value, names_in, spelled, substituted


class Timed(NamedTuple):
    """An event that is set off when the time reaches `time` if it is `inclusive`, or else passes it."""

    time: str
    inclusive: bool
    acts_at_start: bool
    """Whether it takes place if its trigger already holds at the start."""
    assignments: dict[str, str]


@dataclass
class Network:
    rates: dict[str, str] = field(default_factory=dict)
    rules: dict[str, str] = field(default_factory=dict)
    """What holds at all times: assignment rules, and the rates of reactions."""
    starts: dict[str, str] = field(default_factory=dict)
    """What holds at the start: for each state, and for each constant that is worked out from others."""
    values: dict[str, float] = field(default_factory=dict)
    """The values of the other constants; NaN where the file gives none."""
    amounts: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The state that is its amount, and the size, for each concentration in a compartment that changes."""
    timed: list[Timed] = field(default_factory=list)

    def is_state(self, name: str) -> bool:
        return name in self.rates or name in self.amounts

    def assigned(self, values: Mapping[str, str]) -> dict[str, str]:
        """New values of the file's quantities, as those of the states."""
        found = {name: text for name, text in values.items() if name not in self.amounts}
        for name in values.keys() & self.amounts.keys():
            state, size = self.amounts[name]
            found[state] = spelled("times", [values[name], size], name)
        return found

    def at_start(self) -> dict[str, str]:
        """Each quantity that has a rule or a start, at time zero and in the constants alone."""
        texts, found = self.rules | self.starts, {"t": "0"}
        try:
            order = list(
                TopologicalSorter({name: names_in(text) for name, text in texts.items()}).static_order()
            )
        except CycleError as error:
            raise InputError(
                f"The model defines {listed(error.args[1][1:])} in a circle. Give one a value."
            ) from None
        needed = set(self.starts).union(
            *(names_in(text) for event in self.timed for text in event.assignments.values())
        )
        for name in reversed(order):
            needed.update(names_in(texts[name]) if name in needed and name in texts else ())
        for name in order:
            if name in needed and name in texts:
                found[name] = substituted(texts[name], found)
        return found

    def ode(self, inputs: Sequence[str] = (), unused: Sequence[str] = ()) -> ODE:
        """The `unused` parameters are kept, so that a fit reports them as undetermined."""
        start = self.at_start()
        constants = {name: start[name] for name in self.starts if not self.is_state(name)}
        params = self.parameters_in(self.rates.values())
        return ODE(self.rates, params=[*params, *unused], inputs=inputs, define=self.rules | constants)

    def initial(self) -> dict[str, float | str]:
        start = self.at_start()
        initial = {state: start[state] for state in self.rates}
        for event in (event for event in self.timed if event.acts_at_start):
            holds = substituted(f"({event.time} {'<=' if event.inclusive else '<'} 0)", start)
            initial |= {
                state: f"ifelse({holds}, {substituted(text, start | initial)}, {initial[state]})"
                for state, text in event.assignments.items()
            }
        return {state: as_value(text) for state, text in initial.items()}

    def events(self, lead: float = 0.0) -> list[Event]:
        """The events. With a `lead`, a share of its time, an inclusive one precedes a measurement then."""
        found = []
        for text, inclusive, _, assignments in self.timed:
            time, share = as_value(text), 1 - lead * inclusive
            if isinstance(time, str):
                is_due = f"{time} {'>' if inclusive else '>='} 0"
                assignments = {
                    state: f"ifelse({is_due}, {new}, {state})" for state, new in assignments.items()
                }
                found.append(Event(f"({time})*{share!r}" if share < 1 else time, set=assignments))
            elif time > 0 or (time == 0 and not inclusive):
                found.append(Event(time * share, set=assignments))
        return found

    def texts(self) -> list[str]:
        """The texts of the rates and the events."""
        return [
            *self.rates.values(),
            *(text for each in self.timed for text in (each.time, *each.assignments.values())),
        ]

    def parameters_in(self, texts: Iterable[float | str]) -> list[str]:
        """The constants with `values` that the texts use, directly or through rules, in the file's order."""
        seen, start = self._reached(texts), self.at_start()
        constants = [start[name] for name in seen if name in self.starts and not self.is_state(name)]
        seen |= self._reached(constants)
        return [name for name in self.values if name in seen]

    def measurable(self, text: str) -> str:
        """`observe` takes text without a state for a slip, but a file may measure a parameter."""
        return text if self._reached([text]) & self.rates.keys() else f"{text} + 0*{next(iter(self.rates))}"

    def _reached(self, texts: Iterable[float | str]) -> set[str]:
        seen, waiting = set(), [name for text in texts for name in names_in(text)]
        while waiting:
            if (name := waiting.pop()) not in seen:
                seen.add(name)
                waiting += names_in(self.rules.get(name, ""))
        return seen

    def values_of(self, names: Iterable[str]) -> dict[str, float]:
        found = {name: self.values[name] for name in names}
        if lacking := [name for name, value in found.items() if not math.isfinite(value)]:
            raise InputError(
                f"The model gives no finite value for {listed(lacking)}. Give each one in the file."
            )
        return found
