"""One group's initial value problem, as an integrator takes it, and what comes of solving it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.model.events import Jumps
from qlpspline.core.model.forcings import Forcings
from qlpspline.core.model.function import VectorFunction
from qlpspline.core.problem import Problem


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
    step: float = 0.0
    """If not zero, `function` gives the states one such step later, and the `breakpoints` are the steps."""

    @classmethod
    def of(cls, problem: Problem, theta: Array, group: int) -> "Equation":
        """The equation of one group, for a problem that has the timing of this θ."""
        free, forcings = theta[problem.layout.index[group]].tolist(), problem.forcings
        jumps = {} if problem.events is None else problem.events.jumps(group, free, forcings.of_group(group))
        function, parameters = problem.process.function, problem.process.arguments(free)
        span, breakpoints = float(np.ptp(problem.domain[group])), problem.breakpoints[group]
        return cls(
            function, parameters, forcings, group, span, breakpoints, jumps, problem.margin, problem.step
        )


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
