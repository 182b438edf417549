"""A start from a steady state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import qlpspline._arguments as arguments
from qlpspline._errors import InputError, listed
from qlpspline.core.arrays import Array
from qlpspline.core.ivp.equilibrium import Autonomous, conserved_totals, equilibrium
from qlpspline.core.model.forcings import Lookup
from qlpspline.core.model.process import ModelFunction, logarithms
from qlpspline.core.problem import margin_of
from qlpspline.equations.events import read_amounts
from qlpspline.equations.expressions import compile_text
from qlpspline.equations.inputs import Input, as_forcing
from qlpspline.equations.motion import Parameters, Setting
from qlpspline.equations.schedule import GENERIC
from qlpspline.equations.system import System

Values = Mapping[str, float | str]

NONE_REACHED = (
    "initial: the steady state does not exist, or is not stable or not unique, {}. The system may grow "
    "without limit or keep oscillating. Check the equations and what is in under, or give another guess."
)
_INCREMENT = 1e-6
"""The step, as a share of an input's value, for the derivative by it."""


@dataclass(frozen=True)
class SteadyState:
    """A value for `initial`: the stable state that the system reaches if it is left alone.

    Parameters
    ----------
    under : mapping, optional
        Inputs and parameters that had other values before the start. The other inputs are held at their
        values just before it. So is the time, unless "t" is given here.
    guess : mapping, optional
        The states from which the system settles. They choose among several stable states, and set any totals
        that the equations conserve. A state that is left out begins at 1, or at 0 if it is part of a total.
    then : mapping, optional
        States that are given new values once the system has settled, such as a ligand that is added. Unlike
        an event, this comes before any measurement at the start. A value may use the settled states.

    Each value is a number, or an expression in parameters and in columns that are constant within a group.
    """

    under: Values | None = None
    guess: Values | None = None
    then: Values | None = None

    def __post_init__(self) -> None:
        for name in ("under", "guess", "then"):
            object.__setattr__(self, name, read_amounts(getattr(self, name), f"SteadyState: {name}"))

    @property
    def values(self) -> dict[str, float | str]:
        """The initial values that lead to the steady state."""
        return {**(self.under or {}), **(self.guess or {})}

    @property
    def texts(self) -> dict[str, float | str]:
        """All values, by words that name them."""
        return self.values | {f"then {state}": value for state, value in (self.then or {}).items()}


def read_steady(given: SteadyState, system: System) -> SteadyState:
    arguments.names(
        list(given.under or {}), (*system.params, *system.inputs, "t"), "parameter or input", "initial: under"
    )
    arguments.names(list(given.guess or {}), system.states, "state", "initial: guess")
    arguments.names(list(given.then or {}), system.states, "state", "initial: then")
    for name, value in given.values.items():
        used = system.vocabulary.names_in(value, f"initial[{name!r}]")
        if states := [each for each in used if each in system.states]:
            raise InputError(f"initial[{name!r}] uses the state {states[0]!r}. Write it in parameters alone.")
    return given


class SteadyValues:
    """A `core.process.Initial`. States beyond the ODE's own are totals, and start at zero."""

    is_steady = True

    def __init__(
        self,
        steady: SteadyState,
        system: System,
        parameters: Parameters,
        setting: Setting,
        constants: Mapping[str, Array],
        n_states: int,
    ) -> None:
        self.states, self.logged_outputs = np.arange(n_states), np.zeros(0, dtype=int)
        self._system, self._setting, self.group_constants = system, setting, list(constants.values())
        self._changed = [k for k, name in enumerate(system.inputs) if name in (steady.under or {})]
        self._last: tuple[bytes, Array] = (b"", np.zeros(0))
        texts = dict.fromkeys(system.states, 1.0) | dict.fromkeys(system.inputs, 0.0) | steady.values
        self._n_free = len(parameters.layout.varying)

        def bound(texts: Mapping[str, Any], states: Sequence[str] = ()) -> ModelFunction:
            names, definitions = parameters.names, system.vocabulary.definitions
            function = compile_text(
                texts, states=states, params=names, inputs=constants, where="initial", definitions=definitions
            )
            return ModelFunction(
                function, parameters.slots, parameters.constants, self._n_free, np.zeros(len(states), bool)
            )

        self._bound = ModelFunction(
            system.function,
            parameters.slots[: len(system.params)],
            parameters.constants[: len(system.params)],
            self._n_free,
            np.zeros(len(system.states), bool),
        )
        self.given, self._names = bound(texts), list(texts)
        self._then = bound(steady.then, system.states) if steady.then else None
        self._replaced = [system.states.index(state) for state in steady.then or {}]
        self.guessed = [k for k, state in enumerate(system.states) if state in (steady.guess or {})]
        """The states that have a guess, each of which is the same output of `given`."""
        self._under = [(k, self._names.index(name)) for k, name in enumerate(system.params) if name in texts]
        generic = np.tile(GENERIC[0] * (1 + np.sin(np.arange(self._n_free)) / 3), (len(setting.domain), 1))
        with np.errstate(all="ignore"):
            totals = conserved_totals(
                self._autonomous(0, generic[0], self._values(generic)[0]), np.ones(len(system.states))
            )
        unguessed = np.array([state not in (steady.guess or {}) for state in system.states])
        self._unset = unguessed & totals.weights.any(0)
        of_set = 0.0 if self._unset.all() else totals.weights[:, ~self._unset]
        if len(totals.weights) and np.linalg.matrix_rank(of_set) < len(totals.weights):
            states = [state for state, unset in zip(system.states, self._unset, strict=True) if unset]
            raise InputError(
                f"initial: the equations conserve a total of {listed(states)}, so they alone do not "
                "determine the steady state. Give those states in guess, as numbers or in new parameters."
            )

    def _values(self, table: Array) -> Array:
        """[group, name, q + 1]: the guesses, the inputs, and the parameters that were changed."""
        count = len(table)
        return self.given.jet(np.zeros(count), np.zeros((count, 0)), list(table.T), self.group_constants)

    def _autonomous(self, group: int, free: Array, given: Array) -> Autonomous:
        system, d, function = self._system, len(self._system.states), self._system.function
        start = float(self._setting.domain[group, 0])
        before = start - margin_of(self._setting.domain)
        forcings = [self._setting.inputs[name][group] for name in system.inputs]
        u: list[Any] = [forcing(before if isinstance(forcing, Input) else start) for forcing in forcings]
        if "t" in self._names:
            before = float(given[self._names.index("t"), -1])
        p, by_theta = list(self._bound.arguments(free.tolist())), np.zeros((len(system.params), self._n_free))
        for k, slot in enumerate(self._bound.slots):
            by_theta[k] = np.arange(self._n_free) == slot
        for k, row in self._under:
            p[k], by_theta[k] = float(given[row, -1]), given[row, :-1]

        def inputs(values: Sequence[float]) -> list[Any]:
            held_inputs, tables = list(u), list(forcings)
            for k, value in zip(self._changed, values, strict=True):
                held_inputs[k], tables[k] = value, as_forcing(np.nan_to_num(value), system.inputs[k])
            spans = (np.ptp(getattr(table, "times", 0.0)) or 1.0 for table in tables)
            lookups = [Lookup([table], 0, span) for table, span in zip(tables, spans, strict=True)]
            return held_inputs + lookups[::-1] * (system.equations is not None)

        levels = given[[d + k for k in self._changed]]
        held = inputs(levels[:, -1].tolist())

        def jet(states: Array) -> Array:
            times = np.full(len(states), before)
            rate_jet = function.jet(times, states, p, held)
            slopes = rate_jet[..., d:-1] @ by_theta
            for k in np.flatnonzero(levels[:, :-1].any(1)):
                move = _INCREMENT * (abs(levels[k, -1]) or 1.0) * (np.arange(len(levels)) == k)
                up, down = (
                    function.values(times, states, p, inputs((levels[:, -1] + sign * move).tolist()))
                    for sign in (1, -1)
                )
                slopes += ((up - down) / (2 * move[k]))[..., None] * levels[k, :-1]
            return np.concatenate([rate_jet[..., :d], slopes, rate_jet[..., -1:]], axis=-1)

        return Autonomous(lambda x, _: function.pointwise(before, x.tolist(), p, held), jet)

    def at(self, table: Array) -> Array:
        if (key := table.tobytes()) != self._last[0] or not key:
            self._last = key, self._solved(table)
        return logarithms(self._last[1].copy(), self.logged_outputs)

    def _solved(self, table: Array) -> Array:
        d, given = len(self._system.states), self._values(table)
        given[:, np.flatnonzero(self._unset)] = 0.0
        found = np.zeros((len(table), len(self.states), self._n_free + 1))
        solved: dict[bytes, Array | None] = {}
        for group, (free, group_inputs) in enumerate(zip(table, given, strict=True)):
            # Groups often differ only in what happens after the start.
            system = self._autonomous(group, free, group_inputs)
            key = (
                system.jet(np.linspace(0.6, 0.9, d)[None]).tobytes() + free.tobytes() + group_inputs.tobytes()
            )
            if key not in solved:
                solved[key] = (
                    equilibrium(system, group_inputs[:d]) if np.isfinite(group_inputs).all() else None
                )
            if (jet := solved[key]) is None:
                return found * np.nan
            found[group, :d] = jet
        if self._then is not None:
            new = self._then.jet(
                self._setting.domain[:, 0], found[:, :d, -1], list(table.T), self.group_constants
            )
            new[..., d:-1] += new[..., :d] @ found[:, :d, :-1]
            found[:, self._replaced] = new[..., d:]
        return found
