"""Where to start: the user's values, and sizes that balance the terms of the equations against the data."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import qlpspline._arguments as arguments
from qlpspline._errors import InputError, InputTypeError
from qlpspline.core.function import Array
from qlpspline.core.problem import Problem
from qlpspline.core.process import ModelFunction
from qlpspline.equations.balance import Balance, balance
from qlpspline.equations.expressions import SymbolicFunction
from qlpspline.fitting.frequencies import Frequency
from qlpspline.fitting.starts import Hints


def read_start(given: Any, problem: Problem, free: list[str], labels: list[str], fixed: list[str]) -> Array:
    """θ from a mapping or a sequence, with NaN where there is no value."""
    theta, parameter = np.full(len(labels), np.nan), problem.layout.parameter
    if given is None:
        return theta
    if arguments.is_labelled(given) and any(isinstance(key, str) for key in dict(given.items())):
        found = arguments.by_name(given, [*free, *labels, *fixed], "parameter", "start_params")
        for position, label in enumerate(labels):
            name = label if label in found else free[parameter[position]]
            if found.get(name) is not None:
                theta[position] = arguments.number(found[name], f"start_params[{name!r}]")
    elif isinstance(given, str | set) or (isinstance(given, dict) and given):
        raise InputTypeError("start_params must map parameter names to numbers, or be a list of numbers.")
    elif not isinstance(given, dict):
        values = list(given) if np.iterable(given) else [given]
        if len(values) not in (len(labels), len(free)):
            raise InputError(
                f"start_params has {len(values)} values, and the model estimates {len(labels)}: "
                f"{', '.join(labels[:20]) or 'none'}."
            )
        numbers = np.array([arguments.number(value, f"start_params[{i}]") for i, value in enumerate(values)])
        theta = numbers if len(values) == len(labels) else numbers[parameter]
    return np.clip(theta, problem.low, problem.high)


def make_hints(problem: Problem, theta: Array) -> Hints:
    nonlinear = np.zeros(len(problem.layout.varying), dtype=bool)
    for function, form in _forms(problem):
        nonlinear[[slot for own in form.nonlinear if (slot := function.slots[own]) >= 0]] = True
    if not isinstance(problem.process.function, SymbolicFunction):
        nonlinear[:] = True
    magnitudes = partial(_magnitudes, problem)
    return Hints(theta, nonlinear[problem.layout.parameter], magnitudes, tuple(_frequencies(problem)))


def _frequencies(problem: Problem) -> Iterator[Frequency]:
    """Those that a free parameter sets, each parameter once."""
    d, q = problem.n_states, len(problem.layout.varying)
    seen = set()
    for function, form in _forms(problem):
        if not len(form.frequencies):
            continue
        n_inputs = form.frequencies.shape[1] - function.n_states - len(function.slots) - 3
        substitution = _substitution(function, d, [*[np.nan] * (n_inputs + 2), 1.0], np.eye(d + q + 1))
        for row in _product(form.frequencies, substitution):
            powers = row[d:-1]
            if np.isfinite(row).all() and powers.any() and (first := np.flatnonzero(powers)[0]) not in seen:
                seen.add(first)
                yield Frequency(int(first), powers, float(row[-1]))


def check_estimable(problem: Problem, free: list[str]) -> None:
    """Refuse a parameter that only places a jump: nothing would ever move it from its start."""
    forms = list(_forms(problem))
    switching = {function.slots[own] for function, form in forms for own in form.switching}
    smooth = {function.slots[own] for function, form in forms for own in form.smooth}
    if stuck := sorted(switching - smooth - {-1}):
        name = free[stuck[0]]
        raise InputError(
            f"{name!r} only sets where an equation jumps, and a jump has no derivative to fit it by. Give "
            f"its value in fixed, or make the jump steep but smooth: for step(t - {name}), write "
            f"1/(1 + exp(({name} - t)/w)) with a small number for w."
        )


def _forms(problem: Problem) -> Iterator[tuple[ModelFunction, Balance]]:
    for function in (problem.process, problem.observation.function, problem.initial):
        if function is not None and isinstance(function.function, SymbolicFunction):
            yield function, balance(function.function)


def _log_size(values: Array) -> float:
    """NaN where the values are all zero."""
    size = np.sqrt(np.mean(np.square(values)))
    return float(np.log(size)) if size > 0 else np.nan


def _magnitudes(problem: Problem, rate: float, theta: Array) -> tuple[Array, Array]:
    """The sizes of θ and of the states, by least squares on their logarithms."""
    d, layout = problem.n_states, problem.layout
    n_unknowns = d + len(layout.varying)
    unit = np.eye(n_unknowns + 1)
    stride = len(problem.times) // 5_000 + 1
    values = problem.observation.untransformed(problem.values)
    data = np.array(
        [_log_size(column[weight > 0]) for column, weight in zip(values.T, problem.weights.T, strict=True)]
    )
    times = problem.times[::stride, None]
    inputs = [_log_size(u) for u in problem.inputs(times, problem.group[::stride])]
    clock = [
        _log_size(np.hypot(problem.domain.mean(1), problem.duration / 4)),
        np.log(rate * problem.duration / 2),
    ]

    rows = [
        10 * (unit[state] - size * unit[-1])[None]
        for state, size in zip(problem.observation.state, data, strict=True)
        if state >= 0
    ]
    given = theta[layout.index[0]]
    rows.append(unit[d:-1] - np.log(np.abs(np.where(given == 0, np.nan, given)))[:, None] * unit[-1])
    for function, form in _forms(problem):
        own_inputs = (
            [_log_size(c) for c in problem.initial.group_constants] if problem.initial is function else inputs
        )
        substitution = _substitution(function, d, [*own_inputs, *clock, 1.0], unit)
        equations, outputs = (_product(part, substitution) for part in (form.equations, form.outputs))
        if function is problem.process:
            rows += [equations, outputs - unit[:d] - np.log(rate) * unit[-1]]
        elif problem.initial is not None and function is problem.initial:
            # A state may grow far beyond its initial value.
            rows += [equations, 0.5 * (outputs - unit[problem.initial.states])]
        else:
            rows += [equations, 10 * (outputs - data[:, None] * unit[-1])]
    if not isinstance(problem.process.function, SymbolicFunction):
        rows.append(1e-2 * (unit[:d] - np.nan_to_num(data).mean() * unit[-1]))
    system = np.concatenate(rows)
    system = system[np.isfinite(system).all(1)]
    logs = (
        np.linalg.lstsq(system[:, :-1], -system[:, -1], rcond=1e-9)[0]
        if len(system)
        else np.zeros(n_unknowns)
    )
    sizes = np.exp(np.clip(logs, -200, 200))
    if not isinstance(problem.process.function, SymbolicFunction):
        sizes[d:] = _by_trial(problem, rate, sizes[:d], sizes[d:], np.isnan(given))
    return sizes[d:][layout.parameter], sizes[:d]


def _by_trial(problem: Problem, rate: float, states: Array, theta: Array, unknown: Array) -> Array:
    """For a function that can only be called: each size at which its parameter moves a state at `rate`."""
    process, d, theta = problem.process, problem.n_states, theta.copy()
    trials = 10.0 ** np.arange(-15, 15.1, 0.5)
    times = np.full((len(trials), 1), problem.domain[0].mean())
    inputs = (
        problem.inputs(times, np.zeros(len(trials), dtype=int))
        if problem.n_groups == 1
        else [1.0] * len(problem.forcings)
    )
    points = np.broadcast_to(states * np.linspace(0.7, 0.9, d), (*times.shape, d))
    for slot in [slot for slot in process.slots if slot >= 0 and unknown[slot]] * 3:
        values: list[Any] = [*theta]
        values[slot] = trials[:, None]
        slopes = process.function.jet(times, points, process.arguments(values), inputs)[
            :, 0, :, d + process.slots.index(slot)
        ]
        misses = np.abs(np.log(np.abs(slopes * trials[:, None] / (rate * states)).max(1)))
        if np.isfinite(misses).any():
            theta[slot] = trials[np.argmin(np.where(np.isfinite(misses), misses, np.inf))]
    return theta


def _substitution(function: ModelFunction, d: int, known: list[float], unit: Array) -> Array:
    """Each variable of the function's `Balance` as a row in the unknowns, with NaN for one that is zero."""
    parameters = [
        unit[d + slot] if slot >= 0 else _log_size(np.array(value)) * unit[-1]
        for slot, value in zip(function.slots, function.constants, strict=True)
    ]
    return np.array([*unit[: function.n_states], *parameters, *(value * unit[-1] for value in known)])


def _product(rows: Array, substitution: Array) -> Array:
    """NaN in just those rows that use a variable without a size."""
    lost = np.isnan(substitution[:, -1])
    product = rows[:, ~lost] @ substitution[~lost]
    product[rows[:, lost].any(1)] = np.nan
    return product
