"""The ODE's solution for many values of θ at once.

Each pair of a θ and a group is a lane. All lanes take a Dormand-Prince step together, so NumPy's overhead is
paid once for them all, but each has its own step length under its own error control. A lane stops at every
time that is asked for, and at every breakpoint and event. Those that turn out stiff or singular are left
to `solve`, and arrays, which are always stiff, to `solve_stacked`.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.integrate import RK45

from qlpspline.core.arrays import SLAB, Array
from qlpspline.core.model.process import ModelFunction
from qlpspline.core.problem import Problem

from .accuracy import Accuracy
from .equation import Equation
from .maps import iterate_many
from .solver import solve, solve_closely
from .stacked import solve_stacked

FEWEST_LANES = 24
"""With fewer, LSODA on each is quicker."""
_REVIEW = 40
"""Steps between looks at each lane's progress."""
_STEPS_PER_LANE, _MOST_STEPS = 12, 8_000
"""LSODA on one lane costs about this many steps of a small batch, and this many of a lane in a large one."""
_FEW_STATES, _MOST_DEARER = 5, 5
"""With more states, the time of a step grows faster than that of LSODA, by up to this factor."""
_CALLS_PER_STEP, _LANES_PER_CALL = 60, 12
"""The time of a step, and of its lanes, in calls of the right-hand side by LSODA."""
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 6.0
"""A margin and limits on the factor for the next step's length, as in Hairer, Nørsett and Wanner."""
_FIRST_STEP = 0.01
"""The first step's length, as a share of the domain."""


class Solved(NamedTuple):
    states: Array
    """[θ, point, d], on the user's scale; NaN from where a solution fails."""
    n_calls: int
    """The calls of the right-hand side by LSODA, or their equivalent in time."""
    n_steps: int
    """The steps of the batch."""


def initial_states(problem: Problem, thetas: Array, free: Array | float = np.nan) -> Array:
    """[θ, group, d] on the user's scale. Those that are not known are `free`, as they are held."""
    held = np.broadcast_to(free, (len(thetas), problem.n_groups, problem.n_states)).astype(float)
    states = problem.process.natural(held)
    if problem.initial is not None:
        states[..., problem.initial.states] = problem.initial.many(thetas[:, problem.layout.index])
    return states


def solve_many(
    problem: Problem, thetas: Array, starts: Array, times: Array, group: Array, accuracy: Accuracy
) -> Solved:
    """The solutions from `starts`, as `initial_states` gives them, at times in order within each group."""
    timings = thetas[:, problem.schedule.sets_times] if problem.moves else thetas[:, :0]
    if (timings == timings[:1]).all():
        return _solve_alike(
            problem.at(thetas[0]) if len(thetas) else problem, thetas, starts, times, group, accuracy
        )
    states, n_calls, n_steps = np.empty((len(thetas), len(times), problem.n_states)), 0, 0
    kinds = np.unique(timings, axis=0, return_inverse=True)[1].ravel()
    for alike in np.split(np.argsort(kinds), np.cumsum(np.bincount(kinds))[:-1]):
        solved = _solve_alike(
            problem.at(thetas[alike[0]]), thetas[alike], starts[alike], times, group, accuracy
        )
        states[alike], n_calls, n_steps = (
            solved.states,
            n_calls + solved.n_calls,
            max(n_steps, solved.n_steps),
        )
    return Solved(states, n_calls, n_steps)


def _solve_alike(
    problem: Problem, thetas: Array, starts: Array, times: Array, group: Array, accuracy: Accuracy
) -> Solved:
    """The solutions for values of θ that all have the problem's timing."""
    shape = len(thetas), problem.n_groups
    states, left = np.full((len(thetas), len(times), problem.n_states), np.nan), np.ones(shape, dtype=bool)
    n_calls = n_steps = 0
    is_patient = accuracy.patience == np.inf or problem.moves
    is_many = np.prod(shape) >= FEWEST_LANES or not is_patient
    if np.all(problem.timing.defined) and is_many and not (problem.n_arrays or problem.step):
        march = _March(problem, thetas, starts, group + 1j * times, accuracy)
        (states, n_calls, n_steps), left = march.run(), march.left & is_patient
    left &= np.isfinite(starts).all(2) & problem.timing.defined
    edges = np.searchsorted(group, np.arange(problem.n_groups + 1))
    left &= np.diff(edges) > 0
    for code in np.flatnonzero(left.any(0)).tolist() if problem.n_arrays else ():
        rows, lanes = slice(edges[code], edges[code + 1]), np.flatnonzero(left[:, code])
        equations = [Equation.of(problem, theta, code) for theta in thetas[lanes]]
        given = problem.domain[code, 0], starts[lanes, code], times[rows], accuracy
        states[lanes, rows], calls = solve_stacked(equations, *given)
        left[lanes, code], n_calls = False, n_calls + calls
    for code in np.flatnonzero(left.sum(0) >= FEWEST_LANES).tolist() if problem.step else ():
        rows = slice(edges[code], edges[code + 1])
        states[:, rows], left[:, code] = (
            iterate_many(problem, thetas, starts[:, code], times[rows], code),
            False,
        )
        n_calls += len(problem.breakpoints[code]) * (_CALLS_PER_STEP + len(thetas) // _LANES_PER_CALL)
    for k, code in np.argwhere(left).tolist():
        rows, equation = slice(edges[code], edges[code + 1]), Equation.of(problem, thetas[k], code)
        solution = solve(equation, problem.domain[code, 0], starts[k, code], times[rows], accuracy)
        states[k, rows], n_calls = solution.states, n_calls + solution.n_calls
    return Solved(states, n_calls, n_steps)


def solve_for_data(problem: Problem, thetas: Array, accuracy: Accuracy) -> Solved:
    """The solutions at the data's rows. All initial values are known."""
    starts = initial_states(problem, thetas)
    return solve_many(problem, thetas, starts, problem.times, problem.group, accuracy)


def evaluated(
    problem: Problem,
    function: ModelFunction,
    thetas: Array,
    states: Array,
    points: tuple[Array, Array, Array | None],
) -> Array:
    """[θ, point, output], from the states that `solve_many` gave at times, groups and any covariates."""
    times, group, covariates = points
    parameters = [
        thetas[:, each[group]].T if each[0] != each[-1] else thetas[:, each[0]]
        for each in problem.layout.index.T
    ]
    inputs = problem.inputs(times[:, None], group, covariates)
    return function.values(times[:, None], states.swapaxes(0, 1), parameters, inputs).swapaxes(0, 1)


def means_and_scales(problem: Problem, thetas: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    """[θ, row, column] each, for a problem with a likelihood and no free initial values."""
    function, likelihood = problem.observation.function, problem.likelihood
    points = problem.times, problem.group, problem.covariates
    assert function is not None and likelihood is not None
    states = solve_for_data(problem, thetas, accuracy).states
    means, scales = (
        evaluated(problem, each, thetas, states, points) for each in (function, likelihood.scale)
    )
    return problem.observation.transformed(means), scales


def log_densities(problem: Problem, thetas: Array, accuracy: Accuracy) -> Array:
    """[θ, row, column], on the scale of the noise; NaN where the ODE has no solution."""
    assert problem.likelihood is not None
    size, found = max(SLAB // (len(problem.times) * problem.n_states), 1), []
    for first in range(0, len(thetas), size):
        means, scales = means_and_scales(problem, thetas[first : first + size], accuracy)
        densities = problem.likelihood.log_density(problem.values, means, scales)
        # A scale below zero is only a value that the parameters cannot have.
        found.append(np.where(np.isnan(densities) & np.isfinite(means), -np.inf, densities))
    return np.concatenate(found)


def solved_at_data(problem: Problem, theta: Array) -> Array:
    """The states [row, d] as held, to nine digits or so. The problem has the timing of this θ."""
    starts, rows = initial_states(problem, theta[None])[0], problem.group
    states = np.full((len(rows), problem.n_states), np.nan)
    for group in np.flatnonzero(np.isfinite(starts).all(1) & problem.timing.defined):
        equation, times = Equation.of(problem, theta, int(group)), problem.times[rows == group]
        states[rows == group] = solve_closely(equation, problem.domain[group, 0], starts[group], times).states
    return problem.process.held(states)


@dataclass
class _Lanes:
    """The lanes of a batch, in order of group. The last axis of each array is the lane."""

    draw: Array
    group: Array
    parameters: Array
    stop: Array
    """The position of the next one."""
    time: Array
    length: Array
    """The length of the next step."""
    states: Array
    slope: Array
    reviewed_at: Array
    """The time at the last review."""
    extra: Array
    """The steps since then that did not end at a stop."""

    def __getitem__(self, kept: Array) -> "_Lanes":
        return _Lanes(*(getattr(self, each.name)[..., kept] for each in fields(self)))


class _March:
    def __init__(
        self, problem: Problem, thetas: Array, starts: Array, wanted: Array, accuracy: Accuracy
    ) -> None:
        self._problem, self._accuracy, count = problem, accuracy, len(thetas)
        events, every = problem.events, np.arange(problem.n_groups)
        stops = np.unique(
            np.concatenate([wanted, problem.breakpoint_places, every + 1j * problem.domain[:, 0]])
        )
        self._times, self._wanted = np.append(stops.imag, np.inf), np.searchsorted(stops, wanted)
        firsts = np.searchsorted(stops.real, every)
        self._ends = firsts + 1
        np.maximum.at(self._ends, wanted.real.astype(int), self._wanted + 1)
        self._event = np.full(len(self._times), -1)
        if events is not None:
            places = np.searchsorted(stops, events.group + 1j * events.time)
            self._event[places] = np.arange(len(events.time))
        self._longest = accuracy.longest_step(problem.process.function, problem.forcings, problem.duration)
        self._steps_per_lane = _STEPS_PER_LANE / np.clip(problem.n_states / _FEW_STATES, 1, _MOST_DEARER)
        self._found = np.full((count, len(stops), problem.n_states), np.nan)
        self.left = np.zeros((count, problem.n_groups), dtype=bool)
        """The lanes that were given up."""
        group, draw = np.nonzero(np.isfinite(starts).all(2).T)
        time, states = problem.domain[group, 0], np.ascontiguousarray(starts[draw, group].T)
        parameters = np.ascontiguousarray(thetas[draw[:, None], problem.layout.index[group]].T)
        length = _FIRST_STEP * (problem.domain[group, 1] - time)
        self._lanes = _Lanes(
            draw, group, parameters, firsts[group], time, length, states, 0 * states, time.copy(), 0 * draw
        )

    def run(self) -> Solved:
        self._arrive(np.arange(len(self._lanes.draw)))
        count = work = 0
        while count < self._accuracy.patience:
            active = self._lanes.stop < self._ends[self._lanes.group]
            if not active.any():
                break
            count += 1
            if not count % _REVIEW:
                active &= ~self._given_up(active)
            if 4 * np.count_nonzero(active) < 3 * len(active) or not count % _REVIEW:
                self._lanes, active = self._lanes[active], active[active]
            if len(active):
                self._step(active, fresh=count == 1 or self._problem.margin > 0)
            work += _CALLS_PER_STEP + len(active) // _LANES_PER_CALL
        return Solved(self._found[:, self._wanted], work, count)

    def _given_up(self, active: Array) -> Array:
        lanes = self._lanes
        remaining = self._times[self._ends[lanes.group] - 1] - lanes.time
        needed = lanes.extra * remaining / (lanes.time - lanes.reviewed_at)
        slow = active & (needed > min(self._steps_per_lane * np.count_nonzero(active), _MOST_STEPS))
        self.left[lanes.draw[slow], lanes.group[slow]] = True
        lanes.reviewed_at, lanes.extra = lanes.time.copy(), 0 * lanes.extra
        return slow

    def _rates(self) -> Callable[[Array, Array], Array]:
        """The right-hand side of the present lanes, as a function of their times and states."""
        lanes, problem = self._lanes, self._problem
        parameters = list(lanes.parameters[..., None])
        are_constant = all(level is not None for level in problem.forcings.levels)
        constants = problem.forcings.constants(lanes.group)

        def rates(time: Array, states: Array) -> Array:
            inputs = constants if are_constant else problem.inputs(time[:, None], lanes.group)
            return problem.process.values(time[:, None], states.T[:, None], parameters, inputs)[:, 0].T

        return rates

    def _step(self, active: Array, fresh: bool) -> None:
        lanes, rates, rtol, atol = self._lanes, self._rates(), self._accuracy.rtol, self._accuracy.atol
        lanes.length = np.minimum(lanes.length, self._longest)
        goal = np.where(active, self._times[lanes.stop], lanes.time)
        arrives = lanes.time + lanes.length / _SAFETY >= goal
        length = np.where(arrives, goal - lanes.time, lanes.length)
        # Just inside, so that a jump at either end is read from this side.
        inset = np.minimum(self._problem.margin, length / 2)
        stages = np.empty((RK45.n_stages + 1, *lanes.states.shape))
        flat = stages.reshape(len(stages), -1)
        stages[0] = rates(lanes.time + inset, lanes.states) if fresh else lanes.slope
        for k, (weights, node) in enumerate(zip((*RK45.A[1:], RK45.B), (*RK45.C[1:], 1.0), strict=True), 1):
            states = lanes.states + length * (weights[:k] @ flat[:k]).reshape(stages[0].shape)
            stages[k] = rates(lanes.time + (length - inset if node == 1 else node * length), states)
        allowed = atol[:, None] + rtol * np.maximum(np.abs(states), np.abs(lanes.states))
        errors = (np.abs((RK45.E @ flat).reshape(states.shape)) / allowed).max(0) * length
        accepted = errors <= 1
        factor = np.minimum(np.fmax(_SAFETY * errors**-0.2, _LEAST_FACTOR), _MOST_FACTOR)
        arrives &= accepted
        # A step that was cut short by a stop says little about the next.
        lanes.length = np.where(
            arrives & (factor > 1), np.maximum(lanes.length, length * factor), length * factor
        )
        lanes.time = np.where(arrives, goal, lanes.time + length * accepted)
        lanes.states = np.where(accepted, states, lanes.states)
        lanes.slope = np.where(accepted, stages[-1], stages[0])
        lanes.extra += ~arrives
        self._arrive(np.flatnonzero(arrives & active))

    def _arrive(self, which: Array) -> None:
        lanes, events = self._lanes, self._problem.events
        stop = lanes.stop[which]
        self._found[lanes.draw[which], stop] = lanes.states[:, which].T
        lanes.stop[which] += 1
        if events is not None and len(which := which[self._event[stop] >= 0]):
            inputs = self._problem.inputs(lanes.time[which, None], lanes.group[which]) if events.maps else []
            event, parameters = self._event[lanes.stop[which] - 1], list(lanes.parameters[:, which, None])
            lanes.states[:, which] = events.after(event, lanes.states[:, which].T, parameters, inputs).T
