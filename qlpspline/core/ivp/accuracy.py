"""How closely an initial value problem is solved: its tolerances and its longest step."""

from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.model.forcings import Forcings
from qlpspline.core.model.function import VectorFunction
from qlpspline.core.problem import Problem

_FEWEST_STEPS = 1_000
"""Steps over the domain, where f may hold a pulse at an unknown time that a longer step would miss."""
_LEAST_SEED = 1e-9
"""The share of its size down to which a state that starts small keeps its own digits."""
_ARRAY_FLOOR = 0.3
"""The entries of an array have no seeds, and are followed to this share of the problem's resolution."""
_LEAST_ATOL = 1e-140
"""LSODA squares errors that are divided by this."""
_MOST_STEPS = 50_000
"""Steps between two times, which are usually knots or observations."""
_MOST_CROSSINGS = 100_000
"""Crossings of a level in one solution. So many take about a minute."""


class Accuracy(NamedTuple):
    rtol: float
    floor: Array
    """The size of each state, on the user's scale, below which its error is absolute and not relative."""
    most_steps: int = _MOST_STEPS
    """The most steps of LSODA, between two times."""
    resolution: float = 0.0
    """A step that is known to be short enough for any pulse in f."""
    patience: float = np.inf
    """With a limit on the steps of a batch, the lanes that need more are NaN, and LSODA is not tried."""
    ceiling: float = np.inf
    """A banded system has blown up once its states are this many times their `floor`."""
    most_crossings: int = _MOST_CROSSINGS
    is_strict: bool = False
    """Whether the solution ends where a root's base turns negative. A fit takes that base as zero."""

    @property
    def atol(self) -> Array:
        return self.rtol * self.floor + _LEAST_ATOL

    def longest_step(self, function: VectorFunction, forcings: Forcings, span: float) -> float:
        """The limit on a step. There is none if f depends on time through series alone, which are known."""
        may_pulse = function.uses_time or forcings.are_opaque
        return max(span / _FEWEST_STEPS, self.resolution) if may_pulse else np.inf


def floor_near(problem: Problem, states: Array, initial: Array) -> Array:
    """The `floor` for solutions like given ones: `states` [time, d] from `initial` [group, d], as held."""
    sizes, seeds = (np.abs(problem.process.natural(each)) for each in (states, initial))
    seed, largest = np.where(seeds > 0, seeds, np.inf).min(0), np.maximum(sizes.max(0), 1e-100)
    if problem.n_arrays:
        return problem.by_array(largest) * problem.resolution * _ARRAY_FLOOR
    floor = np.minimum(largest * problem.resolution, np.maximum(seed, _LEAST_SEED * largest))
    floor[problem.process.logged] = sizes.min(0)[problem.process.logged]
    return floor


def initial_sizes(initial: Array) -> Array:
    """A size for each state from its initial values [group, d]. One that starts at zero gets the least."""
    sizes = np.abs(np.nan_to_num(initial)).max(0)
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1.0)
