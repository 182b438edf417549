"""The ODE's rows on each knot interval, solved by their pattern, for many intervals at once.

Write δ for the change in the states at an interval's m nodes, u for that at its left end, and h for its
width. With D the matrix that differentiates on the unit interval, state i has the m equations

    (D − h J_ii) δ_i − Σ_j h J_ij δ_j = h T_i − D₀ u_i,

where each J_ij is diagonal: ∂f_i/∂x_j at the nodes. So the matrix has the pattern of the Jacobian, with an
m × m block for each entry. Gaussian elimination by blocks has the same order and the same fill on every
interval, and each of its operations is one NumPy call for a whole batch.

There is no pivoting between blocks. A probe with a known solution finds the intervals on which that loses
digits, and those are solved as dense matrices.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.model.function import Pattern
from qlpspline.core.splines.basis import Basis
from qlpspline.core.splines.polynomials import gauss_radau

_CACHED, _LEAST_BATCH = 400_000, 24
"""The numbers in a batch's right-hand sides that stay in cache; and the intervals that repay a call."""
_PROBE_ERROR = 1e-7
"""The error of the probe, in units of the states' scales, beyond which an interval is solved with pivots."""


class Pivot(NamedTuple):
    state: int
    below: list[int]
    """The later equations that use it."""
    beside: list[int]
    """The later states that its equation uses."""


@lru_cache(maxsize=32)
def elimination(pattern: Pattern) -> list[Pivot]:
    """The order of Markowitz: next comes the state whose elimination could fill the fewest blocks."""
    d = pattern.n_states
    uses, used_by = ({k: set[int]() for k in range(d)} for _ in range(2))
    for i, j in zip(pattern.row.tolist(), pattern.column.tolist(), strict=True):
        if j < d and i != j:
            uses[i].add(j)
            used_by[j].add(i)
    order = []
    while uses:
        k = min(uses, key=lambda k: len(uses[k]) * len(used_by[k]))
        below, beside = used_by.pop(k), uses.pop(k)
        for i in below:
            uses[i] = (uses[i] | beside) - {i, k}
        for j in beside:
            used_by[j] = (used_by[j] | below) - {j, k}
        order.append(Pivot(k, sorted(below), sorted(beside)))
    return order


def n_block_operations(pattern: Pattern) -> tuple[int, int]:
    """The products of blocks in the factorisation, and those with the right-hand sides."""
    order = elimination(pattern)
    products = sum((len(pivot.below) + 1) * len(pivot.beside) + 1 for pivot in order)
    return products, sum(len(pivot.below) + len(pivot.beside) + 1 for pivot in order)


class PatternedRows(NamedTuple):
    """A δ + T for a collocating grid."""

    basis: Basis
    pattern: Pattern
    entries: Array
    """[entry, interval, node]. The last column of the pattern has the residuals."""
    jumps: Array
    """[jump, d, d + q + 1]: the derivatives at each jump, where only the residuals have entries."""


def condensed(rows: PatternedRows, columns: Array, scale: Array) -> Iterator[tuple[slice, Array]]:
    """Batches of intervals, each with [d, interval, node, d + r]: δ for each u, and for `columns` of T."""
    d, m, count = rows.pattern.n_states, rows.basis.degree, rows.basis.n_intervals
    size = max(_CACHED // (d * m * (d + len(columns))), _LEAST_BATCH)
    size = -(-count // -(-count // size))
    for first in range(0, count, size):
        batch = slice(first, min(first + size, count))
        entries = rows.entries[:, batch] * rows.basis.width[batch, None]
        solved = _sides(rows.pattern, entries, columns, scale)
        _eliminate(rows.pattern, entries, solved)
        errors = np.abs(solved[..., -1] / scale[:, None, None] - 1).max((0, 2))
        if len(lost := np.flatnonzero(~(errors < _PROBE_ERROR))):
            solved[:, lost] = _with_pivots(rows.pattern, entries[:, lost], columns, scale)
        for jump in np.flatnonzero((rows.basis.jumps >= batch.start) & (rows.basis.jumps < batch.stop)):
            at = rows.basis.jumps[jump]
            change = rows.jumps[jump][:, [*range(d), *(d + columns)]] * rows.basis.width[at]
            solved[:, at - first, :, :-1] += gauss_radau(m).nodes[:, None] * change[:, None]
        yield batch, solved[..., :-1]


def march(rows: PatternedRows, columns: Array, scale: Array, initial: Array) -> Array:
    """δ as [size, d, r] for those `columns` of T, from its `initial` values [group, d, r]."""
    basis, d = rows.basis, rows.pattern.n_states
    to_coefficients, found = _nodal(basis.degree)[1], np.empty((basis.size, d, len(columns)))
    opens, group, left = basis.opens_group.tolist(), basis.group.tolist(), initial[0]
    for batch, solved in condensed(rows, columns, scale):
        values = np.empty((solved.shape[1], basis.degree + 1, *left.shape))
        ends = np.ascontiguousarray(solved[:, :, -1].swapaxes(0, 1))
        for k, at in enumerate(range(batch.start, batch.stop)):
            values[k, 0] = left = initial[group[at]] if opens[at] else left
            values[k, -1] = left = ends[k, :, :d] @ left + ends[k, :, d:]
        inner = solved[:, :, :-1].transpose(1, 2, 0, 3)
        np.add(inner[..., :d] @ values[:, :1], inner[..., d:], out=values[:, 1:-1])
        coefficients = to_coefficients @ values.reshape(*values.shape[:2], -1)
        found.reshape(len(found), -1)[basis.index[batch]] = coefficients
    return found


@lru_cache
def _nodal(degree: int) -> tuple[Array, Array]:
    """[D₀ D], and the matrix that takes the values at the left end and the nodes to the coefficients."""
    rule = gauss_radau(degree)
    to_coefficients = np.linalg.inv(np.vstack([np.eye(degree + 1)[0], rule.values]))
    to_coefficients[[0, -1]] = np.eye(degree + 1)[[0, -1]]
    return rule.slopes @ to_coefficients, to_coefficients


def _sides(pattern: Pattern, entries: Array, columns: Array, scale: Array) -> Array:
    """[d, interval, node, d + r + 1]. The last is the probe, whose solution is each state's scale."""
    d, (row, column), derivative = (
        pattern.n_states,
        (pattern.row, pattern.column),
        _nodal(entries.shape[2])[0],
    )
    sides = np.zeros((d, *entries.shape[1:], d + len(columns) + 1))
    sides[np.arange(d), :, :, np.arange(d)] = -derivative[:, 0]
    driving = np.isin(column - d, columns)
    sides[row[driving], :, :, d + np.searchsorted(columns, column[driving] - d)] = entries[driving]
    coupling = np.flatnonzero(column < d)
    weights = np.zeros((d, len(entries)))
    weights[row[coupling], coupling] = scale[column[coupling]]
    sides[..., -1] = scale[:, None, None] * derivative[:, 1:].sum(1) - np.tensordot(weights, entries, 1)
    return sides


def _eliminate(pattern: Pattern, entries: Array, sides: Array) -> None:
    """Overwrite the sides with the solution. A block is held as its diagonal until it fills."""
    d, m = pattern.n_states, entries.shape[2]
    derivative, identity = _nodal(m)[0][:, 1:], np.eye(m)
    # Off the diagonal, the blocks are held with the opposite sign.
    blocks: dict[tuple[int, int], Array] = {}
    for entry, i, j in zip(entries, pattern.row.tolist(), pattern.column.tolist(), strict=True):
        if j < d:
            blocks[i, j] = derivative - entry[..., None] * identity if i == j else entry[..., None]

    def times(block: Array, other: Array) -> Array:
        return block * other if block.shape[-1] < m else block @ other

    order = elimination(pattern)
    for k, below, beside in order:
        inverse = _inverse(blocks.pop((k, k)))
        sides[k] = solved = inverse @ sides[k]
        for j in beside:
            block = blocks[k, j]
            blocks[k, j] = inverse * block.swapaxes(1, 2) if block.shape[-1] < m else inverse @ block
        for i in below:
            block = blocks.pop((i, k))
            sides[i] += times(block, solved)
            for j in beside:
                product, known = times(block, blocks[k, j]), blocks.get((i, j))
                if i == j:
                    blocks[i, i] -= product
                else:
                    if known is not None:
                        product += known * identity if known.shape[-1] < m else known
                    blocks[i, j] = product
    for k, _, beside in reversed(order):
        for j in beside:
            sides[k] += blocks[k, j] @ sides[j]


def _inverse(blocks: Array) -> Array:
    try:
        return np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        return blocks * np.nan


def _with_pivots(pattern: Pattern, entries: Array, columns: Array, scale: Array) -> Array:
    d, (count, m), coupling = pattern.n_states, entries.shape[1:], pattern.column < pattern.n_states
    sides, node = _sides(pattern, entries, columns, scale), np.arange(m)
    for k in range(count):
        matrix = np.kron(np.eye(d), _nodal(m)[0][:, 1:])
        rows, states = (m * each[coupling, None] + node for each in (pattern.row, pattern.column))
        matrix[rows, states] -= entries[coupling, k]
        units = np.repeat(scale, m)[:, None]
        sides[:, k] = np.linalg.solve(matrix / units, sides[:, k].reshape(d * m, -1) / units).reshape(
            d, m, -1
        )
    return sides
