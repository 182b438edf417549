"""An accurate numerical solution of an ODE, by LSODA, restarted wherever the right-hand side breaks."""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import odeint

from qlpspline._errors import InputError
from qlpspline.core.function import Array
from qlpspline.equations.expressions import SymbolicFunction
from qlpspline.equations.inputs import Forcing, Input
from qlpspline.equations.numeric import NumericFunction

_RTOL = 1e-11
_ATOL = 1e-14  # as a share of each state's size
_MAX_STEPS = 500_000  # between two requested times
_FEWEST_STEPS = 1_000  # where the right-hand side may hold a pulse at an unknown time


def solve(
    function: SymbolicFunction | NumericFunction,
    times: Array,
    x0: Sequence[float],
    p: Sequence[float],
    forcings: Sequence[Forcing],
    states: Sequence[str],
) -> Array:
    """The states at the monotonic `times`, a row each, from `x0` at the first."""
    grid, rows = np.unique(times, return_inverse=True)
    if times[-1] < times[0]:
        grid, rows = grid[::-1], grid.size - 1 - rows
    problem = _Problem(function, grid, p, forcings, states)
    start = np.array(x0)
    size = np.abs(start)
    # A state that starts at zero has no size yet. Guess one, and solve again if that was too large.
    size[start == 0] = size[start != 0].min() if start.any() else 1.0
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Run with full_output")  # odeint's notice of a failure
        path, peak = problem.integrate(start, size)
        overrated = (peak > 0) & (peak < 1e-3 * size)
        if overrated.any():
            try:
                path, _ = problem.integrate(start, np.where(overrated, peak, size))
            except _Failure:  # The small state is only rounding error.
                return path[rows]
    return path[rows]


class _Failure(InputError):
    """The solution cannot be continued."""


class _Problem:
    def __init__(
        self,
        function: SymbolicFunction | NumericFunction,
        grid: Array,
        p: Sequence[float],
        forcings: Sequence[Forcing],
        states: Sequence[str],
    ) -> None:
        self._f, self._grid, self._p, self._forcings, self._states = (
            function.pointwise,
            grid,
            p,
            forcings,
            states,
        )
        low, high = sorted((grid[0], grid[-1]))
        breaks = np.concatenate([function.breaks_at(p), *(forcing._breaks for forcing in forcings)])
        edges = np.unique([low, high, *breaks[(low < breaks) & (breaks < high)]])
        self._direction = 1 if grid[0] == low else -1
        self._edges: list[float] = edges[:: self._direction].tolist()
        opaque = function.uses_time or not all(isinstance(forcing, Input) for forcing in forcings)
        self._max_step = (high - low) / _FEWEST_STEPS if opaque else 0.0

    def integrate(self, x: Array, size: Array) -> tuple[Array, Array]:
        """The states on the grid, and the largest magnitude that each was seen to reach."""
        path = np.tile(x, (self._grid.size, 1))
        peak = np.abs(x)
        ordered = self._direction * self._grid
        for a, b in itertools.pairwise(self._edges):
            first, last = np.searchsorted(ordered, [self._direction * a, self._direction * b], side="right")
            piece = self._piece(a, b, self._grid[first:last], x, size, np.maximum(size, peak))
            path[first:last], x = piece[1:-1], piece[-1]
            peak = np.maximum(peak, np.abs(piece).max(axis=0))
        return path, peak

    def _piece(self, a: float, b: float, times: Array, x0: Array, size: Array, peak: Array) -> Array:
        """The states at `a`, `times` and `b`, where the right-hand side is smooth between `a` and `b`."""
        f, p, forcings, direction = self._f, self._p, self._forcings, self._direction
        # Staying just inside gives the ends the values of this piece, whichever side owns the break.
        low, high = sorted((a, b))
        margin = min(4 * math.ulp(max(abs(a), abs(b))), (high - low) / 2)
        low, high = low + margin, high - margin
        latest = (a, x0.tolist())

        # The solver counts time from a, so that an offset such as 1.7e9 costs its steps no digits.
        def slope(elapsed: float, y: Array) -> Sequence[float]:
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

        elapsed = np.abs(np.concatenate([[a], times, [b]]) - a)
        piece, report = odeint(
            slope,
            x0,
            elapsed,
            rtol=_RTOL,
            atol=np.maximum(_ATOL * size, 1e-150),  # The solver squares errors divided by this.
            tcrit=elapsed[-1:],
            hmax=self._max_step,
            mxstep=_MAX_STEPS,
            full_output=True,
            tfirst=True,
        )
        if report["message"] != "Integration successful." or not np.isfinite(piece).all():
            raise _Failure(
                f"simulate: the solver cannot get past {self._place(*latest)}. The solution may blow up "
                "there, switch back and forth without end, or oscillate too often between two of the times. "
                "Check the parameters and the signs in the equations, end earlier, or ask for closer times."
            )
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
