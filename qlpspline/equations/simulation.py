"""`ODE.simulate`: an accurate solution, or an error that says where and why there is none."""

import contextlib
import difflib
import math
from collections.abc import Callable, Mapping, Sequence, Set
from functools import partial
from typing import Any

import numpy as np

from qlpspline._arguments import number
from qlpspline._errors import InputError, InputTypeError, unknown_name
from qlpspline.core.function import Array
from qlpspline.core.integration import lsoda, piecewise
from qlpspline.core.problem import Forcing
from qlpspline.equations.inputs import Input, as_forcing, known_breaks
from qlpspline.equations.system import System

_RTOL = 1e-11
_ATOL = 1e-14  # as a share of each state's size
_MAX_STEPS = 500_000  # between two requested times
_FEWEST_STEPS = 1_000  # where the right-hand side may hold a pulse at an unknown time


def simulate(system: System, given: Any, initial: Any, params: Any, inputs: Any) -> tuple[Array, Array]:
    """The `given` times as numbers, and the states at them, a row each."""
    times = _times(given)
    start = np.array(_numbers(initial, system.states, "initial"))
    p, forcings = _numbers(params, system.params, "params"), _forcings(inputs, system.inputs)
    grid, rows = np.unique(times, return_inverse=True)
    if times[-1] < times[0]:
        grid, rows = grid[::-1], grid.size - 1 - rows
    solver = _Solver(system, grid, p, forcings)
    size = np.abs(start)
    # A state that starts at zero has no size yet. Guess one, and solve again if that was too large.
    size[start == 0] = size[start != 0].min() if start.any() else 1.0
    with np.errstate(all="ignore"):
        path = solver.integrate(start, size)
        overrated = (solver.peak > 0) & (solver.peak < 1e-3 * size)
        if overrated.any():
            with contextlib.suppress(_Failure):  # The small state is only rounding error.
                path = solver.integrate(start, np.where(overrated, solver.peak, size))
    return times, path[rows]


class _Failure(InputError):
    """The solution cannot be continued."""


class _Solver:
    def __init__(self, system: System, grid: Array, p: Sequence[float], forcings: Sequence[Forcing]) -> None:
        function, self._states = system.function, system.states
        self._f, self._grid, self._p, self._forcings = function.pointwise, grid, p, forcings
        self._breaks = np.unique(np.concatenate([function.breaks_at(p), *map(known_breaks, forcings)]))
        opaque = function.uses_time or not all(isinstance(forcing, Input) for forcing in forcings)
        self._max_step = np.ptp(grid) / _FEWEST_STEPS if opaque else 0.0

    def integrate(self, x: Array, size: Array) -> Array:
        """The states on the grid. `peak` is then the largest magnitude that each was seen to reach."""
        self.peak = np.abs(x)
        return piecewise(partial(self._piece, size), float(self._grid[0]), x, self._grid, self._breaks)

    def _piece(self, size: Array, a: float, b: float, x0: Array, elapsed: Array) -> Array:
        f, p, forcings, direction = self._f, self._p, self._forcings, 1 if b > a else -1
        peak = np.maximum(size, self.peak)
        # Staying just inside gives the ends the values of this piece, whichever side owns the break.
        low, high = sorted((a, b))
        margin = min(4 * math.ulp(max(abs(a), abs(b))), (high - low) / 2)
        low, high = low + margin, high - margin
        latest = (a, x0.tolist())

        def slope(y: Array, elapsed: float) -> Sequence[float]:
            nonlocal latest
            t, x = min(max(a + direction * elapsed, low), high), y.tolist()
            u = [forcing(t) for forcing in forcings]
            dx = f(t, x, p, u)
            if not math.isfinite(sum(dx)):
                rescued = _at_zero(lambda z: f(t, z.tolist(), p, u), y, x0, 1e-8 * peak, direction)
                if rescued is None:
                    raise self._undefined(t, x, dx)
                dx = rescued
            latest = t, x
            return dx if direction > 0 else [-value for value in dx]

        atol = np.maximum(_ATOL * size, 1e-150)  # The solver squares errors divided by this.
        piece = lsoda(slope, x0, elapsed, rtol=_RTOL, atol=atol, hmax=self._max_step, mxstep=_MAX_STEPS)
        if piece is None:
            raise _Failure(
                f"simulate: the solver cannot get past {self._place(*latest)}. The solution may blow up "
                "there, switch back and forth without end, or oscillate too often between two of the times. "
                "Check the parameters and the signs in the equations, end earlier, or ask for closer times."
            )
        self.peak = np.maximum(self.peak, np.abs(piece).max(axis=0))
        return piece

    def _undefined(self, t: float, x: Sequence[float], dx: Sequence[float]) -> _Failure:
        state = next(name for name, value in zip(self._states, dx, strict=True) if not math.isfinite(value))
        cause = (
            "the solution blows up"
            if max(map(abs, x)) > 1e30
            else f"the derivative of {state!r} is not finite"
        )
        return _Failure(
            f"simulate: {cause} at {self._place(t, x)}. "
            "Check the parameters, the initial values and the signs in the equations, or end earlier."
        )

    def _place(self, t: float, x: Sequence[float]) -> str:
        largest = sorted(sorted(range(len(x)), key=lambda i: -abs(x[i]))[:6])
        return f"time {t:.10g}, where " + ", ".join(f"{self._states[i]} = {x[i]:.4g}" for i in largest)


def _at_zero(
    f: Callable[[Array], Sequence[float]], x: Array, x0: Array, error: Array, direction: int
) -> Sequence[float] | None:
    """The slope with zero for the states that overshot it, where x^n is undefined; None if they did not.

    A state has only overshot if it is within the solver's `error` of zero, or cannot fall once there.
    """
    raised = (x < 0) & (x0 >= -error)
    for i in np.flatnonzero(raised):  # Leave alone those that may be negative.
        raised[i] = False
        raised[i] = not np.isfinite(f(np.where(raised, 0.0, x))).all()
    dx = f(np.where(raised, 0.0, x))
    crossed = raised & (x < -error) & (direction * np.array(dx) < 0)
    return dx if np.isfinite(dx).all() and not crossed.any() else None


def _times(times: Any) -> Array:
    try:
        given = np.atleast_1d(np.asarray(times))
        grid = None if given.dtype.kind in "cmM" else given.astype(float)
    except (TypeError, ValueError):
        grid = None
    if grid is None:
        raise InputTypeError("times must be numbers. Convert dates to the unit that the rates are per.")
    if grid.ndim != 1 or not grid.size:
        raise InputError(f"times has shape {grid.shape}. Give one flat sequence of at least one time.")
    if not np.isfinite(grid).all():
        i = np.flatnonzero(~np.isfinite(grid))[0]
        raise InputError(f"times[{i}] is {grid[i]}. Remove it.")
    wrong_way = np.flatnonzero(np.diff(grid) * (1 if grid[-1] >= grid[0] else -1) < 0)
    if wrong_way.size:
        i = wrong_way[0] + 1
        raise InputError(
            f"times[{i}] = {grid[i]:.12g} is out of order. Sort the times, with the start first."
        )
    return grid


def _numbers(given: Any, names: Sequence[str], where: str) -> list[float]:
    """A finite number for each name, from a mapping, a Series or a sequence."""
    if given is None:
        given = {}
    labelled = hasattr(given, "keys")
    if isinstance(given, Mapping) or (labelled and any(isinstance(key, str) for key in list(given.keys()))):
        keys = list(given.keys())
        for name in names:
            if name not in keys:
                spare = {str(key).strip().casefold(): key for key in keys if key not in names}
                nearest = difflib.get_close_matches(name.casefold(), spare, n=1)
                hint = f"Is {spare[nearest[0]]!r} meant for it?" if nearest else "Add one."
                raise InputError(f"{where} has no value for {name!r}. {hint}")
        values = [given[name] for name in names]
    elif isinstance(given, Set):
        raise InputTypeError(f"{where} is a set, which has no order. Give a mapping or a list.")
    else:
        values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        if len(values) != len(names):
            wanted = ", ".join(names[:20]) or "none"
            raise InputError(f"{where} has {len(values)} values, and the model needs {len(names)}: {wanted}.")
    return [number(value, f"{where}[{name!r}]") for name, value in zip(names, values, strict=True)]


def _forcings(given: Mapping[str, Any] | None, names: Sequence[str]) -> list[Forcing]:
    if given is None:
        given = {}
    if not isinstance(given, Mapping):
        raise InputTypeError(f"inputs must be a mapping from name to Input, not a {type(given).__name__}.")
    for name in given:
        if name not in names:
            raise unknown_name(name, "input", names, "inputs")
    for name in names:
        if name not in given:
            raise InputError(
                f"inputs has nothing for {name!r}. Give an Input, a number or a function of time."
            )
    return [as_forcing(given[name], name) for name in names]
