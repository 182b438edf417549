"""A fitting problem in arrays: the process, the observations, the conditions and the unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .arrow import Layout
from .function import Array, Scalars
from .process import InitialValues, Observation, Process

Forcing = Callable[[Any], Any]

_MOST_BANDED_STATES = 24
"""About where the two kinds of factorisation take the same time on a chain."""
_DENSE_SHARE = 0.25
"""With more of ∂f/∂x in use, a sparse factor fills in, and is slower than a dense one."""


@dataclass(frozen=True)
class Conditions:
    """x_state^(deriv)(time) = value in every group; an infinite `weight` makes it exact."""

    state: Array
    time: Array
    deriv: Array
    value: Array
    weight: Array

    @cached_property
    def exact(self) -> Array:
        return np.flatnonzero(np.isinf(self.weight))


@dataclass(frozen=True)
class Problem:
    process: Process
    observation: Observation
    initial: InitialValues | None
    conditions: Conditions | None
    times: Array
    """[n], in order of (group, time)."""
    group: Array
    values: Array
    """[n, column], transformed; 0 where not measured."""
    weights: Array
    """[n, column]; 0 where not measured."""
    known_precision: Array
    """[column]; NaN where τ is estimated."""
    pooled: bool
    domain: Array
    """[group, 2]."""
    forcings: Sequence[Sequence[Forcing]]
    """[input][group]."""
    bends: Sequence[Array]
    """For each group, the times inside its domain at which the right-hand side jumps or bends."""
    jumps: Sequence[Array]
    """Those of `bends` at which it jumps."""
    layout: Layout
    low: Array
    high: Array

    @property
    def n_states(self) -> int:
        return self.process.n_states

    @property
    def is_sparse(self) -> bool:
        """Whether there are so many states, so loosely coupled, that a sparse LU beats a band."""
        d = self.n_states
        return d > _MOST_BANDED_STATES and self.process.function.n_couplings < _DENSE_SHARE * d * d

    @cached_property
    def is_sparse_in_limit(self) -> bool:
        """Only a band has the digits to tell whether the data see the initial value of a hidden state."""
        held = [*self.observation.state, *(() if self.initial is None else self.initial.states)]
        return self.is_sparse and bool(np.isin(np.arange(self.n_states), held).all())

    @property
    def n_groups(self) -> int:
        return len(self.domain)

    @cached_property
    def counts(self) -> Array:
        """The number of measurements in each column."""
        return np.count_nonzero(self.weights, axis=0)

    @cached_property
    def nobs(self) -> int:
        return int(self.counts.sum())

    @property
    def is_at_start(self) -> Array:
        """[n]: which rows are at the start of their group's domain."""
        return self.times == self.domain[self.group, 0]

    @cached_property
    def duration(self) -> float:
        return float((self.domain[:, 1] - self.domain[:, 0]).mean())

    @cached_property
    def n_free_initial(self) -> int:
        return self.n_groups * (self.n_states - (len(self.initial.states) if self.initial else 0))

    @cached_property
    def n_exact(self) -> int:
        """The number of values that are imposed exactly."""
        known = self.n_groups * self.n_states - self.n_free_initial
        return known + (self.n_groups * len(self.conditions.exact) if self.conditions else 0)

    @cached_property
    def bend_groups(self) -> Array:
        """The group of each of the `bends`, laid end to end."""
        return np.repeat(np.arange(self.n_groups), [len(bends) for bends in self.bends])

    @cached_property
    def resolution(self) -> Array:
        """The share of each state's size down to which its relative error matters."""
        resolution = np.full(self.n_states, 1e-3)
        for column, transform in self.observation.transforms.items():
            state, values = self.observation.state[column], self.values[self.weights[:, column] > 0, column]
            if transform.kind == "log":
                which = state if state >= 0 else slice(None)
                resolution[which] = np.minimum(resolution[which], 0.01 * np.exp(-np.ptp(values)))
        return resolution

    @cached_property
    def variation(self) -> Array:
        """Each column's weighted sum of squares about its mean; never zero."""
        total = self.weights.sum(0)
        mean = np.einsum("nc,nc->c", self.weights, self.values) / total
        variation = np.einsum("nc,nc->c", self.weights, (self.values - mean) ** 2)
        level = total * mean**2
        return np.where(variation > 1e-20 * level, variation, np.where(level > 0, level, total))

    def parameters(self, theta: Array, group: Array) -> Scalars:
        """θ as a model function takes it, for points of shape [len(group), any]."""
        if self.layout.is_dense:
            return list(theta)
        return list(theta[self.layout.index[group]].T[..., None])

    def inputs(self, times: Array, group: Array) -> list[Array]:
        """Each input at times [chunk, point], where `group` is sorted and says whose chunk it is."""
        found = []
        for forcings in self.forcings:
            if all(forcing is forcings[0] for forcing in forcings):
                found.append(forcings[0](times))
            else:
                parts = np.split(times, np.searchsorted(group, np.arange(1, self.n_groups)))
                pairs = zip(forcings, parts, strict=True)
                found.append(np.concatenate([forcing(part) for forcing, part in pairs if len(part)]))
        return found
