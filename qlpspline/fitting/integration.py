"""The model solved by LSODA, which shares nothing with the splines but the right-hand side."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.integration import Leaps, Slope, lsoda, piecewise
from qlpspline.core.linearisation import Point
from qlpspline.core.problem import Problem

_DRIVEN_TOL, _MOST_DRIVEN_STEPS = 3e-5, 50_000
"""The error in one interval, as a share of how much a state varies; and the steps that it may take."""


class Integrator:
    """For one θ. States go in and come out as the spline holds them; NaN marks a failure."""

    def __init__(self, problem: Problem, theta: Array, rtol: float, atol: Array, most_steps: int) -> None:
        self.problem, self.theta, self.rtol, self.atol = problem.at(theta), theta, rtol, atol
        self._leaps: dict[int, Leaps] = {}
        self.most_steps = most_steps
        self.n_calls = 0
        """Of the right-hand side, so far."""

    def solve(
        self, group: int, start: float, held: Array, times: Array, departure: Slope | None = None
    ) -> Array:
        """The states at increasing `times`, from `held` at `start`. A `departure` is added to f."""
        problem, process = self.problem, self.problem.process
        free, inputs = self.theta[problem.layout.index[group]].tolist(), problem.forcings.of_group(group)
        if problem.instants is not None and group not in self._leaps:
            self._leaps[group] = problem.instants.leaps(group, free, inputs)
        piece = partial(self._piece, process.arguments(free), inputs, departure)
        path = piecewise(
            piece, start, process.natural(held), times, problem.bends[group], self._leaps.get(group)
        )
        return process.held(path)

    def _count(self, calls: int) -> None:
        self.n_calls += calls

    def _piece(
        self,
        p: Sequence[float],
        inputs: Callable[[float], Sequence[Any]],
        departure: Slope | None,
        begin: float,
        end: float,
        state: Array,
        elapsed: Array,
    ) -> Array | None:
        problem, function = self.problem, self.problem.process.function
        f, margin = function.pointwise, min(problem.margin, (end - begin) / 2)
        # Just inside, so that a jump at either end is read from this side.
        low, high = math.nextafter(begin + margin, end), math.nextafter(end - margin, begin)

        def plain(x: Array, elapsed: float) -> Sequence[float]:
            return f(begin + elapsed, x.tolist(), p, ())

        def careful(x: Array, elapsed: float) -> Sequence[float]:
            t = min(max(begin + elapsed, low), high)
            slope = f(t, x.tolist(), p, u := inputs(t))
            # A state that comes to rest at a limit overshoots it, where a root or power is undefined.
            if not math.isfinite(sum(slope)):
                slope = f(t, np.maximum(x, 0).tolist(), p, u)
            if not math.isfinite(sum(slope)) and function.continued:
                slope = function.continued.pointwise(t, x.tolist(), p, u)
            return slope

        for slope in (careful,) if len(problem.forcings) or problem.margin else (plain, careful):
            whole = partial(_summed, slope, departure) if departure else slope
            piece = lsoda(
                whole, state, elapsed, self._count, rtol=self.rtol, atol=self.atol, mxstep=self.most_steps
            )
            if piece is not None:
                return piece
        return None


class Driven:
    """Solves x′ = f + d on one of a point's intervals, for a departure d that is given at the nodes."""

    def __init__(self, point: Point, scale: Array, departure: Array) -> None:
        problem, nodes, logged = point.grid.problem, point.grid.rule.nodes, point.grid.problem.process.logged
        self._basis, self._logged, self._powers = point.grid.basis, logged, np.arange(len(nodes))
        self._polynomials = np.linalg.solve(nodes[:, None] ** self._powers, departure)
        self._begins = self._basis.times(np.zeros(1))[:, 0]
        sizes, levels = scale.copy(), np.abs(point.coefs).max(0)
        sizes[logged] = levels[logged] = np.exp(point.coefs[:, logged].min(0))
        rtol = _DRIVEN_TOL / max(1.0, (levels / sizes).max())
        self._integrator = Integrator(problem, point.theta, rtol, _DRIVEN_TOL * sizes, _MOST_DRIVEN_STEPS)

    def solve(self, interval: int, held: Array, times: Array) -> Array:
        """The states at `times`, from `held` at the interval's left end."""
        basis, logged = self._basis, self._logged
        width, polynomial = float(basis.width[interval]), self._polynomials[interval]

        def departure(x: Array, elapsed: float) -> list[float]:
            slope = np.dot((elapsed / width) ** self._powers, polynomial)
            if len(logged):
                slope[logged] *= x[logged]
            return slope.tolist()

        if basis.is_leap[interval]:
            return self._integrator.solve(basis.group[interval], basis.left[interval], held, times)
        return self._integrator.solve(basis.group[interval], self._begins[interval], held, times, departure)


def _summed(one: Slope, other: Slope, x: Array, elapsed: float) -> Sequence[float]:
    return [a + b for a, b in zip(one(x, elapsed), other(x, elapsed), strict=True)]
