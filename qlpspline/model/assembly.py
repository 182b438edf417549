"""A specification, its ODE and its data as the core's `Problem`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qlpspline._errors import InputError
from qlpspline.core.arrow import Layout
from qlpspline.core.basis import Basis
from qlpspline.core.function import Array
from qlpspline.core.problem import Problem
from qlpspline.core.process import InitialValues, ModelFunction, Observation, Process, Transform
from qlpspline.data import Table
from qlpspline.equations.expressions import compile_text
from qlpspline.equations.system import System
from qlpspline.model.bends import find_bends
from qlpspline.model.conditions import as_arrays
from qlpspline.model.specification import Specification


def assemble(system: System, table: Table, spec: Specification) -> Problem:
    free = spec.free
    layout = Layout(np.array([name in spec.varying for name in free], dtype=bool), len(table.domain))
    limits = np.array([spec.bounds.get(name, (-np.inf, np.inf)) for name in free]).reshape(-1, 2)[
        layout.parameter
    ]
    initial = _initial_values(system, table, spec)
    logged = _logged_states(system, spec, initial, len(table.domain))
    if initial is not None:
        initial.logged_outputs = np.flatnonzero(logged[initial.states])
    process = Process(system.function, *_slots(system.params, spec), logged)
    observation = _observation(system, table, spec, logged)
    values = np.where(table.weights > 0, table.values, 0.0)
    for column, transform in observation.transforms.items():
        values[:, column] = np.where(table.weights[:, column] > 0, transform(values[:, column])[0], 0.0)
    known = spec.noise if isinstance(spec.noise, dict) else {}
    forcings = [table.inputs[name] for name in system.inputs]
    bends, jumps = find_bends(system, spec.fixed, forcings, table.domain)
    problem = Problem(
        process=process,
        observation=observation,
        initial=initial,
        conditions=as_arrays(spec.conditions, system.states, logged),
        times=table.times,
        group=table.group,
        values=values,
        weights=table.weights,
        known_precision=np.array([known.get(column, np.nan) for column in table.columns]) ** -2.0,
        pooled=spec.noise == "pooled",
        domain=table.domain,
        forcings=forcings,
        bends=bends,
        jumps=jumps,
        layout=layout,
        low=limits[:, 0],
        high=limits[:, 1],
    )
    _check_enough(problem)
    return problem


def _slots(names: Sequence[str], spec: Specification) -> tuple[list[int], list[float], int]:
    free = {name: slot for slot, name in enumerate(spec.free)}
    return [free.get(name, -1) for name in names], [spec.fixed.get(name, 0.0) for name in names], len(free)


def _initial_values(system: System, table: Table, spec: Specification) -> InitialValues | None:
    if not spec.initial:
        return None
    # Numbers enter as constants of the groups, so that new values need no new compilation.
    numbers = {f"initial {i}": v for i, v in enumerate(spec.initial.values()) if not isinstance(v, str)}
    texts = {
        state: value if isinstance(value, str) else f"`initial {i}`"
        for i, (state, value) in enumerate(spec.initial.items())
    }
    names = [name for name in spec.parameters if name != "t"]
    function = compile_text(
        texts, states=(), params=names, inputs=[*table.constants, *numbers], where="initial"
    )
    if function.uses_time:
        raise InputError("initial uses t. Write the starting time as a number.")
    initial = InitialValues(function, *_slots(names, spec), np.zeros(0, dtype=bool))
    initial.states = np.array([system.states.index(state) for state in spec.initial])
    initial.logged_outputs = np.zeros(0, dtype=int)
    initial.group_constants = [
        *table.constants.values(),
        *(np.full(len(table.domain), v) for v in numbers.values()),
    ]
    return initial


def _logged_states(
    system: System, spec: Specification, initial: InitialValues | None, n_groups: int
) -> Array:
    """Positive states are held as logarithms, unless something given rules that out."""
    logged = np.array([state in spec.positive for state in system.states])
    if not logged.any():
        return logged
    if initial is not None:
        with np.errstate(all="ignore"):
            jet = initial.at(np.full((n_groups, initial.n_free), 0.37))
        for state, own in zip(initial.states, jet.swapaxes(0, 1), strict=True):
            settled = own[~own[:, :-1].any(1), -1]
            if logged[state] and (settled < 0).any():
                raise InputError(
                    f"initial[{system.states[state]!r}] is below zero, but the state is in positive."
                )
            logged[state] &= (own[:, -1] > 0).all()
    for condition in spec.conditions:
        if condition.state in spec.positive and condition.value < 0 and not condition.deriv:
            raise InputError(
                f"A condition puts {condition.state!r} below zero, but the state is in positive."
            )
        if condition.deriv or condition.weight or condition.value == 0:
            logged[system.states.index(condition.state)] = False
    return logged


def _observation(system: System, table: Table, spec: Specification, logged: Array) -> Observation:
    position: dict[str, int] = {state: i for i, state in enumerate(system.states)}
    state = np.array([position.get(spec.observe.get(column, column), -1) for column in table.columns])
    transforms = {}
    for i, column in enumerate(table.columns):
        if column in spec.transform:
            values = table.values[table.values[:, i] > 0, i]
            transforms[i] = Transform(spec.transform[column], 1e-4 * values.min() if len(values) else 1e-12)
    if not transforms and (state >= 0).all() and (np.diff(state) > 0).all() and not logged[state].any():
        return Observation(None, state, transforms)
    # A model given as a function may have names that text cannot hold.
    states = [f"state {i}" if name == "t" or "`" in name else name for i, name in enumerate(system.states)]
    texts = {
        c: spec.observe[c] if s < 0 else f"`{states[s]}`" for c, s in zip(table.columns, state, strict=True)
    }
    function = compile_text(
        texts, states=states, params=spec.parameters, inputs=system.inputs, where="observe"
    )
    return Observation(ModelFunction(function, *_slots(spec.parameters, spec), logged), state, transforms)


def _check_enough(problem: Problem) -> None:
    conditions = problem.n_groups * len(problem.conditions.time) if problem.conditions else 0
    unknowns = problem.layout.size + problem.n_free_initial
    needed = unknowns + bool(np.isnan(problem.known_precision).any()) - conditions
    if problem.nobs < needed:
        raise InputError(
            f"Too few observations: {problem.nobs}, for {problem.layout.size} parameters and "
            f"{problem.n_free_initial} unknown initial values. At least {needed} are needed. Add data, "
            "or give known values in fixed or initial."
        )


def given_basis(problem: Problem, knots: Any, degree: int) -> Basis:
    """The user's knots, with a kink allowed wherever the right-hand side jumps."""
    interior = []
    for (start, end), bends, jumps in zip(problem.domain, problem.bends, problem.jumps, strict=True):
        own = np.linspace(start, end, knots + 2)[1:-1] if isinstance(knots, int) else np.array(knots)
        if len(bends):
            nearest = np.searchsorted(bends, own - 1e-9 * (end - start))
            own = own[np.append(bends, np.inf)[nearest] > own + 1e-9 * (end - start)]
        interior.append(np.concatenate([own, np.repeat(bends, max(degree - 1, 1)), jumps]))
    return Basis.from_knots(problem.domain, interior, degree)
