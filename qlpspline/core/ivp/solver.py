"""The one way to integrate an initial value problem: LSODA, restarted at each breakpoint.

Simulations, forecasts, the log-likelihood and the checks of a fit all call `solve`, so they agree on the
longest step, on what happens where a state overshoots a limit, and on whether there is a solution at all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.model.events import Jumps
from qlpspline.core.model.forcings import Forcings
from qlpspline.core.model.function import Banded, VectorFunction
from qlpspline.core.problem import Problem

from .accuracy import Accuracy, initial_sizes
from .lsoda import Slope, lsoda

_CLOSE_RTOL, _CLOSE_FLOOR, _CLOSE_STEPS = 1e-11, 1e-3, 500_000
"""An accuracy for nine digits or so. The floor is a share of each state's size."""
_OVERSHOOT, _AT_REST = 1e3, 1e2
"""Multiples of rtol: how far a state may pass a limit, and how far one at rest may move in a piece."""
_UNDERFLOW = 1e-250
"""Smaller slopes, as in the tail of a pulse, are taken as zero: LSODA would divide by them and overflow."""
_TINY = 1e-100


@dataclass(frozen=True)
class Equation:
    """x′ = f(t, x, p, u(t)) for one group, on the user's scale."""

    function: VectorFunction
    parameters: Sequence[float]
    forcings: Forcings
    group: int
    span: float
    """The length of the domain."""
    breakpoints: Array
    jumps: Jumps
    """Each is at the start or at a breakpoint. The states at its very time are those before it."""
    margin: float
    """How far from a breakpoint f must be read, to be sure of the side."""

    @classmethod
    def of(cls, problem: Problem, theta: Array, group: int) -> "Equation":
        """The equation of one group, for a problem that has the timing of this θ."""
        free, forcings = theta[problem.layout.index[group]].tolist(), problem.forcings
        jumps = {} if problem.events is None else problem.events.jumps(group, free, forcings.of_group(group))
        function, parameters = problem.process.function, problem.process.arguments(free)
        span, breakpoints = float(np.ptp(problem.domain[group])), problem.breakpoints[group]
        return cls(function, parameters, forcings, group, span, breakpoints, jumps, problem.margin)


class Failure(NamedTuple):
    """Where and why a solution ends: after an event, where f is not finite, or where the steps run out."""

    cause: Literal["event", "undefined", "stalled"]
    time: float
    state: Sequence[float]
    slope: Sequence[float] = ()


@dataclass
class Solution:
    states: Array
    """[time, d]. From the last breakpoint before a failure on, they are NaN."""
    peak: Array
    """The largest magnitude that each state was seen to reach."""
    n_calls: int = 0
    """The calls of the right-hand side."""
    failure: Failure | None = None
    band: Array | None = None
    """The latest Jacobian of a banded system."""


def solve(
    equation: Equation,
    start: float,
    state: Array,
    times: Array,
    accuracy: Accuracy,
    departure: Slope | None = None,
) -> Solution:
    """The states at `times`, which run forward or backward from `start`. A `departure` is added to f."""
    end, breaks = float(times[-1]), equation.breakpoints
    sign = 1 if end >= start else -1
    inside = breaks[
        np.searchsorted(breaks, min(start, end), "right") : np.searchsorted(breaks, max(start, end))
    ]
    solution, ordered = Solution(np.tile(state, (len(times), 1)), np.abs(state)), sign * times
    for begin, until in pairwise([start, *inside[::sign].tolist(), end] if end != start else []):
        first, last = np.searchsorted(ordered, (sign * begin, sign * until), "right")
        state = equation.jumps[begin](state) if begin in equation.jumps else state
        elapsed = np.abs(np.concatenate([[begin], times[first:last], [until]]) - begin)
        # No integrator can take a first step that is only rounding.
        elapsed[elapsed <= 2 * np.spacing(abs(begin) + _TINY)] = 0.0
        found = _Piece(equation, begin, until, state, accuracy, solution, departure).solve(elapsed)
        if isinstance(found, Failure):
            solution.states[first:], solution.failure = np.nan, found
            break
        solution.states[first:last], state = found[1:-1], found[-1]
        solution.peak = np.maximum(solution.peak, np.abs(found).max(0))
    return solution


def solve_closely(equation: Equation, start: float, state: Array, times: Array) -> Solution:
    """The solution to nine digits or so, where nothing is known of the states' sizes."""
    sizes = initial_sizes(state[None])
    accuracy = Accuracy(_CLOSE_RTOL, _CLOSE_FLOOR * sizes, _CLOSE_STEPS)
    first = solve(equation, start, state, times, accuracy)
    overrated = (first.peak > 0) & (first.peak < accuracy.floor)
    if first.failure or not overrated.any():
        return first
    floor = _CLOSE_FLOOR * np.where(overrated, first.peak, sizes)
    second = solve(equation, start, state, times, accuracy._replace(floor=floor))
    return first if second.failure else second  # The small state is then only rounding error.


class _Undefined(Exception):
    """Carries a `Failure` out of the integrator."""


class _Piece:
    """The stretch between two breakpoints. It adds its calls to those of the `solution` so far."""

    def __init__(
        self,
        equation: Equation,
        begin: float,
        end: float,
        state: Array,
        accuracy: Accuracy,
        solution: Solution,
        departure: Slope | None,
    ) -> None:
        self._equation, self._begin, self._state, self._accuracy = equation, begin, state, accuracy
        self._solution, self._departure, self._sign = solution, departure, 1 if end > begin else -1
        self._f, self._inputs = equation.function.pointwise, equation.forcings.of_group(equation.group)
        # Just inside, so that a jump at either end is read from this side.
        (low, high), margin = sorted((begin, end)), min(equation.margin, abs(end - begin) / 2)
        self._low, self._high = math.nextafter(low + margin, high), math.nextafter(high - margin, low)
        self._length = high - low
        self._latest = begin, state.tolist()
        self._most_squares = (
            accuracy.ceiling**2 * (accuracy.floor @ accuracy.floor) if accuracy.ceiling < np.inf else np.inf
        )

    def solve(self, elapsed: Array) -> Array | Failure:
        if not np.isfinite(self._state).all():
            return Failure("event", *self._latest)
        if not elapsed[-1]:
            return np.tile(self._state, (len(elapsed), 1))
        equation, accuracy = self._equation, self._accuracy
        longest = accuracy.longest_step(equation.function, equation.forcings, equation.span)
        is_plain = self._sign > 0 and all(level is not None for level in equation.forcings.levels)
        jacobian = self._jacobian if equation.function.jacobian and self._departure is None else None
        half = getattr(equation.function.jacobian, "half", None)
        slopes = (self._plain(), self._guarded) if is_plain else (self._guarded,)
        for slope in slopes if half is None else (self._on_arrays,):
            try:
                path, n_calls = lsoda(
                    self._with_departure(slope), self._state, elapsed, accuracy, longest, jacobian, half
                )
            except _Undefined as error:
                return error.args[0]
            self._solution.n_calls += n_calls
            if path is not None:
                return path
        return Failure("stalled", *self._latest)

    def _with_departure(self, slope: Slope) -> Slope:
        if (departure := self._departure) is None:
            return slope
        return lambda x, elapsed: [
            a + b for a, b in zip(slope(x, elapsed), departure(x, elapsed), strict=True)
        ]

    def _plain(self) -> Slope:
        """The slope with no guards, which takes half the time."""
        f, begin, p, u = self._f, self._begin, self._equation.parameters, self._inputs(self._begin)
        if not self._equation.margin:
            return lambda x, elapsed: f(begin + elapsed, x.tolist(), p, u)
        low, high = self._low, self._high
        return lambda x, elapsed: f(min(max(begin + elapsed, low), high), x.tolist(), p, u)

    def _jacobian(self, state: Array, elapsed: float) -> Array:
        """∂f/∂x, without the states that are absent: pivoting would fill them with rounding error."""
        t, equation = min(max(self._begin + self._sign * elapsed, self._low), self._high), self._equation
        if isinstance(jacobian := equation.function.jacobian, Banded):
            if (band := self._solution.band) is None or not jacobian.is_constant:
                band = self._solution.band = jacobian.band(t, state, equation.parameters, self._inputs(t))
            return self._sign * band
        assert jacobian is not None
        matrix = jacobian(t, state.tolist(), equation.parameters, self._inputs(t))
        return matrix * (self._sign * (state != 0))

    def _on_arrays(self, state: Array, elapsed: float) -> Any:
        """The slope of a banded system, which takes and gives arrays and has no limits to overshoot."""
        t = min(max(self._begin + self._sign * elapsed, self._low), self._high)
        slope: Any = self._f(t, state, self._equation.parameters, self._inputs(t))
        if not (math.isfinite(slope @ slope) and state @ state <= self._most_squares):
            raise _Undefined(Failure("undefined", t, state.tolist(), slope))
        self._latest = t, self._latest[1]
        return slope if self._sign > 0 else -slope

    def _guarded(self, state: Array, elapsed: float) -> Sequence[float]:
        t, x = min(max(self._begin + self._sign * elapsed, self._low), self._high), state.tolist()
        slope = self._f(t, x, self._equation.parameters, self._inputs(t))
        if not math.isfinite(sum(slope)):
            if (rescued := self._at_limit(t, state)) is None:
                raise _Undefined(Failure("undefined", t, x, slope))
            slope = rescued
        self._latest = t, x
        return [self._sign * value if abs(value) > _UNDERFLOW else 0.0 for value in slope]

    def _at_limit(self, t: float, x: Array) -> Sequence[float] | None:
        """The slope where a state that comes to rest at a limit has overshot it; None if none has."""
        p, u, continued = self._equation.parameters, self._inputs(t), self._equation.function.continued
        sizes = np.max([self._solution.peak, np.abs(self._state), self._accuracy.floor], axis=0)
        error = self._accuracy.rtol * sizes
        slope = _at_zero(
            lambda z: self._f(t, z.tolist(), p, u), x, self._state, _OVERSHOOT * error, self._sign
        )
        if slope is not None or continued is None:
            return slope
        slope = continued.pointwise(t, x.tolist(), p, u)
        return slope if (np.abs(slope) * self._length <= _AT_REST * error).all() else None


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


def solve_held(
    problem: Problem, equation: Equation, start: float, held: Array, times: Array, accuracy: Accuracy
) -> Solution:
    """The result of `solve`, with the states going in and coming out as the spline holds them."""
    solution = solve(equation, start, problem.process.natural(held), times, accuracy)
    solution.states = problem.process.held(solution.states)
    return solution
