"""Optima at a corner of the likelihood, where an estimated time meets an observation or another breakpoint.

The Gauss-Newton model is then right on one side only, so every move across fails and the descent stalls. With
that time pinned, the other directions are smooth.
"""

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.step import Step
from qlpspline.fitting.uncertainty.hessian import inverse_hessian

_NEAR, _NEAR_IN_GAPS = 0.1, 0.02
"""A descent stalls within this many standard errors of a corner, and this share of the data's mean gap."""
_PIN = 1e8
"""A factor on the curvature of a time, which leaves digits for the other directions."""


def at_kinks(step: Step) -> tuple[Array, Array]:
    """The instants that lie at one, and the variances of their times."""
    problem = step.point.grid.problem
    if (events := problem.events) is None or events.velocity is None:
        return np.zeros(0, dtype=int), np.zeros(0)
    places, velocity = events.group + 1j * events.time, events.velocity
    ends = (np.arange(problem.n_groups)[:, None] + 1j * problem.domain).ravel()
    others = [problem.group + 1j * problem.times, ends, problem.breakpoint_places]
    marks = np.sort(np.concatenate([*others, places[events.time == problem.domain[events.group, 0]]]))
    # Each instant is among the marks once for itself.
    place = np.searchsorted(marks, places)
    beside = marks[np.clip([place - 1, place + 1], 0, len(marks) - 1)]
    distance = np.where(beside.real == places.real, np.abs(beside.imag - places.imag), np.inf).min(0)
    variance = np.einsum("ik,ikl,il->i", velocity, inverse_hessian(step).blocks()[events.group], velocity)
    gap = problem.duration * problem.n_groups / len(problem.times)
    found = np.flatnonzero(
        (variance > 0) & (distance <= np.minimum(_NEAR * np.sqrt(variance), _NEAR_IN_GAPS * gap))
    )
    return found, variance[found]


def pins(step: Step) -> Array | None:
    """The pins that hold estimated times at their kinks, for `Coordinates`; None where there are none."""
    problem, (found, variance) = step.point.grid.problem, at_kinks(step)
    if not len(found) or problem.events is None or problem.events.velocity is None:
        return None
    velocity = problem.events.velocity[found]
    total = np.zeros((problem.n_groups, velocity.shape[1], velocity.shape[1]))
    np.add.at(
        total,
        problem.events.group[found],
        velocity[..., None] * velocity[:, None] * (_PIN / variance)[:, None, None],
    )
    return total
