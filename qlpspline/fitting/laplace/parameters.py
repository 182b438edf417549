"""The unknowns of a marginal likelihood as one vector ψ, made of named blocks.

An entry of a block is either shared or has a value in each group, so ψ's matrices are arrows, as θ's are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.linear.arrow import Layout
from qlpspline.core.problem import Problem


class Block(NamedTuple):
    name: str
    varying: Array
    """Whether each group has its own value of each entry."""
    low: Array | float = -np.inf
    high: Array | float = np.inf
    is_variance: Array | bool = False
    """Whether each entry is a variance, which is taken as known where it lies on its lower bound."""

    @classmethod
    def of_theta(cls, problem: Problem) -> "Block":
        return cls("theta", problem.layout.varying, problem.low, problem.high)

    @classmethod
    def of_variances(cls, name: str, count: int, low: Array | float = 0.0) -> "Block":
        return cls(name, np.zeros(count, dtype=bool), low, is_variance=True)


class Parameters:
    """The blocks laid end to end. A name that is not among them stands for an empty block."""

    def __init__(self, blocks: Sequence[Block], n_groups: int) -> None:
        self.blocks = tuple(blocks)
        self.layout = Layout(np.concatenate([block.varying for block in blocks]), n_groups)
        ends = np.cumsum([0, *(len(block.varying) for block in blocks)]).tolist()
        self._columns = {block.name: slice(*ends[k : k + 2]) for k, block in enumerate(blocks)}
        self.low = self.join(**{block.name: block.low for block in blocks})
        self.high = self.join(**{block.name: block.high for block in blocks})
        self.is_variance = self.join(**{block.name: block.is_variance for block in blocks}) > 0

    def columns(self, name: str) -> slice:
        """A block's place among the m values that one group sees."""
        return self._columns.get(name, slice(0, 0))

    def at(self, name: str) -> Array:
        """A block's positions in ψ."""
        columns = self.columns(name)
        return np.arange(*np.searchsorted(self.layout.parameter, (columns.start, columns.stop)))

    def join(self, **values: Array | float) -> Array:
        """ψ from the values of blocks, in the order of `at`, with zero for the blocks that are left out."""
        psi = np.zeros(self.layout.size)
        for name, block_values in values.items():
            psi[self.at(name)] = block_values
        return psi
