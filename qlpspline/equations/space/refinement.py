"""The first mesh, how far it is from one with every element halved, and where it must be finer.

An element's own error is the part of the finer solution that its polynomial cannot hold. Unlike the
difference of the two solutions, that shows where an error is made, and not where it has been carried.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qlpspline._errors import InputError
from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import memory

from .mesh import Line, Mesh, Stencil
from .rates import applied
from .statement import Space

_FIRST_ELEMENTS, _MOST_JUMPS = (4, 2), (100, 6)
"""Along a line, and along each side of a rectangle. More jumps than the second get no edges."""
_MOST_NODES = 1_000, 2_500
"""On a line and on a rectangle. Beyond these a fit would take many minutes."""
_MOST_PIECES = 4, 3
_LEAST_GAIN = 5.0
"""A refinement takes in every element whose error is within this factor of the largest."""
_LAYER, _GRADING = 30.0, 0.3
"""An end element whose error is this many times its neighbour's gets pieces that shrink in this ratio."""
MOST_ROUNDS = 12
"""The smallest element can then be a millionth of the length."""
_PATIENCE, _PROGRESS = 3, 2.0
"""A discrepancy that so many refinements have not cut by this factor will not yield to more."""
_NUMBERS_PER_COUPLING = 3_000
"""A fit holds about this many copies of each derivative: at the nodes of its knots, in several arrays."""


def first_mesh(space: Space, jumps: Sequence[Array]) -> Mesh:
    edges, last = [], len(space.limits) - 1
    for (low, high), at in zip(space.limits, jumps, strict=True):
        stretches = pairwise([low, *(at if len(at) <= _MOST_JUMPS[last] else ()), high])
        even = [
            np.linspace(a, b, int(np.ceil(_FIRST_ELEMENTS[last] * (b - a) / (high - low))) + 1)
            for a, b in stretches
        ]
        edges.append(np.unique(np.concatenate(even)).tolist())
    return Mesh.of(space, edges)


def bytes_for(mesh: Mesh, n_fields: int) -> float:
    """About what a fit and its check need: the halved mesh's derivatives, and the integrator's band."""
    finer = mesh.halved()
    reach = finer.lines[0].degree * len(finer.lines) + n_fields + 1
    band = 6 * finer.lines[0].degree * int(finer.strides.max()) * n_fields
    return 8.0 * finer.n_nodes * n_fields * (_NUMBERS_PER_COUPLING * reach / 4 + band)


def require_room(mesh: Mesh, n_fields: int) -> None:
    if (needed := bytes_for(mesh, n_fields)) > memory():
        raise InputError(
            f"The coarsest mesh, with {mesh.n_nodes:,} nodes for each of {n_fields:,} states, would need "
            f"about {needed / 1e9:,.1f} GB of memory, and there are {memory() / 1e9:,.1f} GB. Use fewer "
            "states or coordinates."
        )


def is_affordable(mesh: Mesh, n_fields: int) -> bool:
    return mesh.n_nodes <= _MOST_NODES[len(mesh.lines) - 1] and bytes_for(mesh, n_fields) < memory()


def has_stalled(discrepancies: Sequence[float]) -> bool:
    """Whether refinement has stopped helping, as it does at a shock."""
    return len(discrepancies) > _PATIENCE and not _PROGRESS * min(discrepancies[-_PATIENCE:]) < min(
        discrepancies[:-_PATIENCE]
    )


class Halving(NamedTuple):
    """The fields [node, time, field] on a mesh and on the halved one."""

    mesh: Mesh
    coarse: Array
    fine: Array

    @property
    def sizes(self) -> Array:
        """[field]: how much each varies, or a little of its level where it hardly does."""
        return np.ptp(self.fine, axis=(0, 1)) + 1e-6 * np.abs(self.fine).max((0, 1)) + 1e-300

    def difference_at(self, places: Array) -> Array:
        """[place, time, field], as a share of the sizes."""
        fine = applied(self.mesh.halved().interpolation(places), self.fine)
        return (applied(self.mesh.interpolation(places), self.coarse) - fine) / self.sizes

    def mean_difference(self) -> float:
        """The largest root mean square over the space, as a share of the sizes."""
        finer = self.mesh.halved()
        squares = np.tensordot(finer.masses, self.difference_at(finer.places) ** 2, 1)
        return float(np.sqrt(squares.max() / finer.space.volume))

    def refined(self, factor: float) -> Mesh:
        """A mesh whose errors should be smaller by the factor."""
        errors, last = (
            [self._own_errors(axis) for axis in range(len(self.mesh.lines))],
            len(self.mesh.lines) - 1,
        )
        aim = max(each.max() for each in errors) / np.clip(factor, _LEAST_GAIN, 1e4) + 1e-300
        lines = [
            _cut(line, each / aim, _MOST_PIECES[last])
            for line, each in zip(self.mesh.lines, errors, strict=True)
        ]
        return replace(self.mesh, lines=tuple(lines))

    def _own_errors(self, axis: int) -> Array:
        """[element]."""
        finer = self.mesh.halved()
        line, fine_line, order = self.mesh.lines[axis], finer.lines[axis], np.argsort(-finer.strides)
        shape = [finer.lines[k].n_nodes for k in order]
        fields, masses = (
            np.moveaxis(each.reshape(*shape, *each.shape[1:]), list(order).index(axis), 0)
            for each in (self.fine / self.sizes, finer.masses)
        )
        lost = fields - _carried(line, fine_line, _carried(fine_line, line, fields))
        by_node = (lost**2 * masses[..., None, None]).reshape(len(fields), -1, *lost.shape[-2:]).sum(1)
        return np.sqrt(np.add.reduceat(by_node, fine_line.nodes[::2, 0]).max((1, 2)))


def _carried(old: Line, new: Line, fields: Array) -> Array:
    places = np.empty(new.n_nodes)
    places[new.nodes] = new.places
    nodes, (values, _) = old.basis(places)
    return applied(Stencil(nodes, values).matrix(old.n_nodes), fields)


def _cut(line: Line, excess: Array, most: int) -> Line:
    """The error of an element falls as its width to the power of its degree plus one."""
    pieces, last = (
        np.minimum(np.ceil(excess ** (1 / (line.degree + 1))), most).astype(int),
        line.n_elements - 1,
    )
    edges = []
    for k in np.flatnonzero(pieces > 1):
        shares = np.arange(1, pieces[k]) / pieces[k]
        if last and k in (0, last) and excess[k] > _LAYER * excess[1 if k == 0 else last - 1]:
            shares = np.abs(_GRADING ** np.arange(1, pieces[k]) - (k == last))
        edges += (line.edges[k] + line.widths[k] * shares).tolist()
    return line.with_edges(edges)


def adapted(
    mesh: Mesh, solve: Callable[[Mesh], Array | None], excess_of: Callable[[Halving], float], n_fields: int
) -> tuple[Halving | None, float]:
    """The solutions on the first mesh whose excess is within 1, or else on the last, and that excess.

    `solve` gives the fields, or None where a mesh has no solution.
    """
    found, excesses = None, list[float]()
    for _ in range(MOST_ROUNDS):
        coarse = solve(mesh)
        if coarse is None or (fine := solve(mesh.halved())) is None:
            excesses.append(np.inf)
            mesh = mesh.halved()
        else:
            excesses.append(excess_of(found := Halving(mesh, coarse, fine)))
            if excesses[-1] <= 1:
                break
            mesh = found.refined(_LEAST_GAIN * excesses[-1])
        if has_stalled(excesses) or not is_affordable(mesh, n_fields):
            break
    return found, excesses[-1]
