"""The iterations from one start, and the work that they may take."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import step_work
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.step import Weights
from qlpspline.core.splines.basis import Basis


class Record(NamedTuple):
    """One iteration."""

    theta: Array
    column_ssr: Array
    weights: Weights
    n_intervals: int

    @property
    def compliance(self) -> Array:
        return self.weights.compliance + (np.inf if self.weights.limit else 0.0)


Observer = Callable[[Basis, Array, Record], None]
"""Is shown each iteration, with the coefficients of its curves."""


class Trace:
    """The iterations from one start, which may take `budget` of them, and an `allowance` of work."""

    def __init__(self, budget: int, observer: Observer | None = None, allowance: float = np.inf) -> None:
        self.records: list[Record] = []
        self.budget, self.observer, self.allowance = budget, observer, allowance
        self.work = 0.0

    @property
    def spent(self) -> bool:
        return len(self.records) >= self.budget or self.work >= self.allowance

    def charge(self, point: Point, weights: Weights) -> None:
        """Count a linearisation."""
        self.work += step_work(point.grid.problem, point.grid.basis, relaxed=not weights.limit)

    @contextmanager
    def at_most(self, count: int) -> Iterator[None]:
        """Allow no more than `count` further iterations, for the time being."""
        budget, self.budget = self.budget, min(self.budget, len(self.records) + count)
        try:
            yield
        finally:
            self.budget = budget

    def add(self, point: Point, weights: Weights) -> None:
        self.records.append(Record(point.theta, point.column_ssr, weights, point.grid.basis.n_intervals))
        if self.observer:
            self.observer(point.grid.basis, point.coefs, self.records[-1])
