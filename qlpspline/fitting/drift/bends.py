"""How ∂f/∂x and ∂h/∂x change with the states and with θ, by differences of the exact first derivatives."""

from collections.abc import Callable

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.grid import Sites
from qlpspline.core.linearisation import FunctionRows, Point

_INCREMENT = 1e-5
"""Of a state's size. It balances the two errors where the first derivatives are differences too."""


class Bends:
    """∂²(output j)/∂(state k)∂z at some sites, where z is a state or a parameter."""

    def __init__(self, sites: Sites, by_state: Array) -> None:
        self.sites, self._second = sites, by_state
        """[chunk, point, j, k, z]."""
        self._n_states = by_state.shape[3]

    def weighted(self, multipliers: Array) -> tuple[Array, Array]:
        """Of Σ multiplier × output: the Hessian in α, [interval, w, w], and [chunk, point, d, q] with θ."""
        shape, d = self._second.shape, self._n_states
        total = (multipliers[:, :, None] @ self._second.reshape(*shape[:3], -1)).reshape(*shape[:2], d, -1)
        own, values = (total[..., :d] + total[..., :d].swapaxes(2, 3)) / 2, self.sites.values
        pairs = (values[..., None] * values[..., None, :]).reshape(*values.shape[:2], -1)
        order = values.shape[-1]
        blocks = (pairs.swapaxes(1, 2) @ own.reshape(*shape[:2], -1)).reshape(-1, order, order, d, d)
        return self.sites.by_interval(blocks.swapaxes(2, 3).reshape(-1, order * d, order * d)), total[..., d:]

    def chained(self, by_jacobian: Array) -> Array:
        """From a derivative by the Jacobian, [chunk, point, j, k], to that by z, [chunk, point, z]."""
        shape = self._second.shape
        flat = by_jacobian.reshape(*shape[:2], 1, -1)
        return (flat @ self._second.reshape(*shape[:2], -1, shape[-1]))[:, :, 0]


def process_bends(point: Point, scale: Array) -> Bends:
    grid = point.grid
    return _bends(point, grid.nodes, lambda states: grid.rates(states, point.theta), point.process.jet, scale)


def data_bends(point: Point, scale: Array) -> Bends | None:
    """None where the states are measured as they are."""
    rows, problem, sites = point.data, point.grid.problem, point.grid.data
    if not isinstance(rows, FunctionRows):
        return None
    parameters, jet = (
        problem.parameters(point.theta, sites.group),
        np.concatenate([rows.by_state, rows.columns], -1),
    )
    return _bends(
        point, sites, lambda x: problem.observation.jet(sites.times, x, parameters, sites.inputs), jet, scale
    )


def _bends(point: Point, sites: Sites, function: Callable[[Array], Array], jet: Array, scale: Array) -> Bends:
    problem, states = point.grid.problem, sites.curves(point.coefs)
    sizes = np.minimum(np.abs(states) + problem.resolution * scale, scale)
    sizes[..., problem.process.logged] = 1.0
    second = np.empty((*jet.shape[:3], len(scale), jet.shape[3] - 1))
    for state in range(len(scale)):
        moved = states.copy()
        moved[..., state] += _INCREMENT * sizes[..., state]
        increment = (moved - states)[..., state, None, None]
        second[..., state, :] = (function(moved) - jet)[..., :-1] / increment
    second[~np.isfinite(second)] = 0.0
    return Bends(sites, second)
