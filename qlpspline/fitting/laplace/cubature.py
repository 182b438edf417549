"""Nodes and weights for the mean of a function of r standard normal variables.

A lattice, shifted at random, is mapped through the logistic distribution. Its tails are heavier than the
normal's, so the nodes also reach the far side of a skewed integrand, and the weighted integrand vanishes at
the cube's faces, which is what a lattice needs (Sloan and Joe, 1994). Each node has its mirror image. Each
group has its own shift, so that the errors of many groups tend to cancel.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from qlpspline.core.arrays import Array

_NORMAL_SCALE, _WIDENING = 0.55, 0.75
"""The logistic scale that gives a variance of one, and what is added to it, shared among the dimensions."""
_GENERATORS = 64
"""The candidates among which a lattice's generator is chosen."""


def _lattice(count: int, r: int) -> Array:
    """[count, r]: the Korobov lattice with the least worst-case error. `count` is a power of two."""

    def points(generator: int) -> Array:
        return np.outer(np.arange(count), [pow(generator, k, count) for k in range(r)]) % count / count

    def error(lattice: Array) -> float:
        return float((1 + 2 * np.pi * (lattice**2 - lattice + 1 / 6)).prod(1).mean())

    odd = np.random.default_rng(0).permutation(np.arange(1, count, 2))[:_GENERATORS]
    return min(map(points, odd.tolist()), key=error)


@lru_cache(maxsize=4)
def normal_rule(count: int, n_groups: int, r: int) -> tuple[Array, Array]:
    """The nodes [count, group, r], and their weights [count, group]. `count` is a power of two."""
    shares = (_lattice(count // 2, r)[:, None] + np.random.default_rng(0).random((n_groups, r))) % 1
    nodes = (_NORMAL_SCALE + _WIDENING / r) * special.logit(shares)
    weights = special.softmax(-(nodes**2 / 2 + np.log(shares * (1 - shares))).sum(2), axis=0)
    return np.concatenate([nodes, -nodes]), np.concatenate([weights, weights]) / 2
