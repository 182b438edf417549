"""The right-hand side on a mesh, as one array-valued function with a sparse Jacobian.

The state of field f at node i is number i·F + f. Where a boundary holds a field's value, the state is only a
placeholder whose rate is zero, and the held value is read in its place. Inside, arrays have the nodes or the
points first, so that parameters and inputs broadcast against them as they do against the caller's shape S.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qlpspline.core.arrays import Array, Scalars
from qlpspline.core.model.function import Banded, Entries, Pattern, Pointwise
from qlpspline.equations.codegen import array_function
from qlpspline.equations.expressions import SymbolicFunction, as_points

from .mesh import Mesh, Stencil
from .transport import Transport

_MOST_DENSE = 60_000
"""Up to this many entries, a dense product with one vector is quicker than the call of a sparse one."""


def applied(matrix: sparse.sparray, array: Array) -> Array:
    """The product over an array's first axis."""
    return (matrix @ array.reshape(len(array), -1)).reshape(matrix.shape[0], *array.shape[1:])


def placed(u: Scalars, places: Array, n_axes: int) -> list[Any]:
    """The inputs with the coordinates [axis, point] in their first places, ahead of so many other axes."""
    return [*places.reshape(*places.shape, *[1] * n_axes), *u[len(places) :]]


def entries_of(function: SymbolicFunction, wanted: tuple[bool, ...]) -> tuple[Pattern, Entries]:
    """The function by its pattern, with zero for a derivative that is infinite or undefined, as at a root."""
    pattern, entries = function.patterned(wanted)

    def finite(t: Array, x: Array, p: Scalars, u: Scalars) -> Array:
        found = entries(t, x, p, u)
        slopes = found[: len(found) - len(function.outputs)]
        if not np.isfinite(slopes.sum()):
            slopes[~np.isfinite(slopes)] = 0.0
        return found

    return pattern, finite


class Held:
    """The values that the boundaries hold. Where two sides meet, the later one holds the corner."""

    def __init__(self, mesh: Mesh, forms: Transport) -> None:
        self.function, self.mesh, self.n_fields = forms.boundary, mesh, forms.boundary.sizes[0]
        points = {
            (field, int(mesh.points.node[point])): point
            for side, field in forms.held
            for point in mesh.on_side(side)
        }
        self.field, self.node = np.array(list(points), dtype=int).reshape(-1, 2).T
        self.places = mesh.points.places[:, list(points.values())]
        self.state = self.node * self.n_fields + self.field

    def nodal(self, t: Array, x: Array, p: Scalars, u: Scalars, shape: tuple[int, ...]) -> Array:
        """The fields as [node, *S, field], from the states."""
        x = np.broadcast_to(x, (*shape, x.shape[-1])).reshape(*shape, self.mesh.n_nodes, self.n_fields)
        fields = np.moveaxis(x, -2, 0).copy()
        if len(self.node):
            found = self.function.values(t, fields[self.node], p, placed(u, self.places, len(shape)))
            fields[self.node, ..., self.field] = found[np.arange(len(self.node)), ..., self.field]
        return fields

    def slopes(self, wanted: tuple[bool, ...]) -> tuple[Array, Array, Entries]:
        """Each derivative's position among the held values, its column, and their function of the fields."""
        (pattern, entries), n_fields = entries_of(self.function, wanted), self.n_fields
        is_slope = pattern.column < pattern.width - 1
        entry, held = np.nonzero((pattern.row[:, None] == self.field) & is_slope[:, None])
        column = pattern.column[entry]
        column = np.where(column < n_fields, self.node[held], self.mesh.n_nodes - 1) * n_fields + column

        def slopes(t: Array, fields: Array, p: Scalars, u: Scalars) -> Array:
            return entries(t, fields[self.node], p, placed(u, self.places, fields.ndim - 2))[entry, held]

        return held, column, slopes


class MeshRates:
    """A `VectorFunction`."""

    continued = None

    def __init__(self, mesh: Mesh, forms: Transport, may_switch: bool) -> None:
        self.mesh, self.forms, self.may_switch = mesh, forms, may_switch
        self.held, self.n_states = Held(mesh, forms), mesh.n_nodes * len(forms.rates.outputs)
        self._parts = forms.fluxes, forms.rates, forms.boundary
        self.uses_time = any(part.uses_time for part in self._parts)
        points, count = mesh.points, mesh.n_nodes
        self._inner = inner = np.flatnonzero(points.side < 0)
        self._to_points = sparse.vstack([each.matrix(count) for each in mesh.at_points], format="csr")
        self.derivatives = [mesh.derivative(*kind) for kind in forms.kinds]
        self.to_nodes = [each.matrix(count).T.tocsr() for each in self.derivatives]
        shares = points.weight[inner] / mesh.masses[points.node[inner]]
        self.average = Stencil(points.node[inner, None], shares[:, None]).matrix(count).T.tocsr()
        """From the points inside the elements to the nodes."""
        self._patterned: dict[tuple[bool, ...], tuple[Pattern, Entries]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return MeshRates, (self.mesh, self.forms, self.may_switch)

    def reads_input(self, position: int) -> bool:
        return position >= len(self.mesh.lines) and any(part.reads_input(position) for part in self._parts)

    @property
    def n_couplings(self) -> int:
        return len(self._by_state[0].row) - self.n_states

    def at_points(
        self, t: Array, fields: Array, p: Scalars, u: Scalars
    ) -> tuple[Array, Array, Scalars, Scalars]:
        """The arguments of a function of values and slopes, at all the mesh's points."""
        places = self.mesh.points.places
        leaves = applied(self._to_points, fields).reshape(-1, places.shape[1], *fields.shape[1:])
        leaves = np.moveaxis(leaves, 0, -2).reshape(*leaves.shape[1:-1], len(leaves) * fields.shape[-1])
        return t, leaves, p, placed(u, places, fields.ndim - 2)

    def inside(
        self, t: Array, fields: Array, p: Scalars, u: Scalars, fluxes: Array
    ) -> tuple[Array, Array, Scalars, Scalars]:
        """The arguments of the rates inside the elements, from the fluxes [flux, point, *S]."""
        points = self.mesh.points
        derivatives = [applied(*each)[..., None] for each in zip(self.to_nodes, fluxes, strict=True)]
        leaves = np.concatenate([fields, *derivatives], axis=-1)[points.node[self._inner]]
        return t, leaves, p, placed(u, points.places[:, self._inner], fields.ndim - 2)

    def values(self, t: Array, x: Array, p: Scalars, u: Scalars) -> Array:
        t, x, shape = as_points(t, x)
        fields = self.held.nodal(t, x, p, u, shape)
        fluxes = np.moveaxis(self.forms.fluxes.values(*self.at_points(t, fields, p, u)), -1, 0)
        rates = applied(self.average, self.forms.rates.values(*self.inside(t, fields, p, u, fluxes)))
        rates[self.held.node, ..., self.held.field] = 0.0
        return np.moveaxis(rates, 0, -2).reshape(*shape, self.n_states)

    def jet(self, t: Array, x: Array, p: Scalars, u: Scalars) -> Array:
        pattern, entries = self.patterned((True,) * self.forms.rates.sizes[1])
        found = np.moveaxis(entries(t, x, p, u), 0, -1)
        jet = np.zeros((*found.shape[:-1], self.n_states, pattern.width))
        jet[..., pattern.row, pattern.column] = found
        return jet

    def patterned(self, wanted: tuple[bool, ...]) -> tuple[Pattern, Entries]:
        if wanted not in self._patterned:
            chain = _ChainRule(self, wanted)
            self._patterned[wanted] = chain.pattern, chain.entries
        return self._patterned[wanted]

    @property
    def _by_state(self) -> tuple[Pattern, Entries]:
        return self.patterned((False,) * self.forms.rates.sizes[1])

    @cached_property
    def jacobian(self) -> Banded:
        (pattern, entries), d = self._by_state, self.n_states
        row, column = pattern.row[:-d], pattern.column[:-d]
        half = int(np.abs(row - column).max())

        def band(t: Any, x: Any, p: Scalars, u: Scalars) -> Array:
            slopes = np.moveaxis(entries(t, x, p, u)[:-d], 0, -1)
            found = np.zeros((*slopes.shape[:-1], 2 * half + 1, d))
            found[..., half + row - column, column] = slopes
            return found

        return Banded(half, band)

    @cached_property
    def pointwise(self) -> Pointwise:
        """The same steps as `values`, with as few calls as can be."""
        held, forms, n_fields, points = self.held, self.forms, self.held.n_fields, self.mesh.points
        one, n_points, inner = sparse.eye_array(n_fields), len(points.node), points.node[self._inner]
        to_leaves = sparse.kron(self._to_points, one, format="csr")
        to_leaves = to_leaves[
            np.arange(to_leaves.shape[0]).reshape(-1, n_points, n_fields).swapaxes(1, 2).ravel()
        ]
        values = to_leaves[(n_points * np.arange(n_fields)[:, None] + self._inner).ravel()]
        to_inner = sparse.block_diag([values, *(each[inner] for each in self.to_nodes)], format="csr")
        is_free = ~np.isin(np.arange(self.n_states), held.state)
        to_rates = sparse.diags_array(1.0 * is_free) @ sparse.kron(self.average, one, format="csr")
        to_leaves, to_inner, to_rates = (
            each.toarray() if np.prod(each.shape) < _MOST_DENSE else each
            for each in (to_leaves, to_inner, to_rates)
        )
        fill_fluxes, fill_rates, fill_held = (
            array_function(part.graph.copy(), {(k,): node for k, node in enumerate(part.outputs)})
            for part in self._parts
        )
        d, n_axes, n_fluxes, each_held = (
            self.n_states,
            len(points.places),
            len(forms.kinds),
            np.arange(len(held.node)),
        )
        at_points, at_inner, at_held = (
            list(each) for each in (points.places, points.places[:, self._inner], held.places)
        )

        def slope(t: float, x: Sequence[float], p: Sequence[float], u: Sequence[float]) -> Any:
            work, others = np.empty(d + n_fluxes * n_points), u[n_axes:]
            work[:d] = x
            if len(each_held):
                found = np.empty((len(each_held), n_fields))
                fill_held(t, work[:d].reshape(-1, n_fields)[held.node], p, [*at_held, *others], found)
                work[held.state] = found[each_held, held.field]
            leaves = (to_leaves @ work[:d]).reshape(-1, n_points).T
            fill_fluxes(t, leaves, p, [*at_points, *others], work[d:].reshape(n_fluxes, n_points).T)
            rates = np.empty((len(inner), n_fields))
            fill_rates(t, (to_inner @ work).reshape(-1, len(inner)).T, p, [*at_inner, *others], rates)
            return to_rates @ rates.ravel()

        return slope


class _Term(NamedTuple):
    """An entry of the rates' jet, times any matrix applied to an entry of the fluxes' jet."""

    of_rate: int
    node: Array
    column: Array
    of_flux: int = -1
    matrix: sparse.csr_array | None = None


class _ChainRule:
    """The entries of the jet, as sums of terms. Those by a held value pass on to what that depends on."""

    def __init__(self, function: MeshRates, wanted: tuple[bool, ...]) -> None:
        self._function, held, d = function, function.held, function.n_states
        self._of_fluxes, self._fluxes = entries_of(function.forms.fluxes, wanted)
        self._of_rates, self._rates = entries_of(function.forms.rates, wanted)
        self._terms = [term for entry in range(len(self._of_rates.row)) for term in self._terms_of(entry)]
        row = np.concatenate([t.node * held.n_fields + self._of_rates.row[t.of_rate] for t in self._terms])
        column, width = np.concatenate([term.column for term in self._terms]), d + sum(wanted) + 1
        which, through, self._held_slopes = held.slopes(wanted)
        on_held = np.flatnonzero(np.isin(column, held.state))
        passed, self._by = np.nonzero(column[on_held, None] == held.state[which])
        self._passed = on_held[passed]
        row, column = np.append(row, row[self._passed]), np.append(column, through[self._by])
        kept = np.flatnonzero(~np.isin(row, held.state) & ~np.isin(column, held.state))
        # The values sort last, and the diagonal is there even where it is zero.
        every = np.arange(d)
        keys = np.concatenate([column[kept] * d + row[kept], every * (d + 1), (width - 1) * d + every])
        keys, place = np.unique(keys, return_inverse=True)
        self.pattern = Pattern(keys % d, keys // d, d, width)
        self._sum = sparse.csr_array((np.ones(len(kept)), (place[: len(kept)], kept)), (len(keys), len(row)))

    def _terms_of(self, entry: int) -> list[_Term]:
        function, of_fluxes = self._function, self._of_fluxes
        mesh, n_fields, column = function.mesh, function.held.n_fields, self._of_rates.column[entry]
        nodes, flux = np.arange(mesh.n_nodes), column - n_fields
        if flux < 0:
            return [_Term(entry, nodes, nodes * n_fields + column)]
        if column >= self._of_rates.n_states:
            return [_Term(entry, nodes, 0 * nodes + function.n_states + column - self._of_rates.n_states)]
        terms = []
        for source in np.flatnonzero(
            (of_fluxes.row == flux) & (of_fluxes.column < of_fluxes.width - 1)
        ).tolist():
            if (leaf := of_fluxes.column[source]) < of_fluxes.n_states:
                node, other, matrix = _product(function.derivatives[flux], mesh.at_points[leaf // n_fields])
                terms.append(_Term(entry, node, other * n_fields + leaf % n_fields, source, matrix))
            else:
                columns = 0 * nodes + function.n_states + leaf - of_fluxes.n_states
                terms.append(_Term(entry, nodes, columns, source, function.to_nodes[flux]))
        return terms

    def entries(self, t: Array, x: Array, p: Scalars, u: Scalars) -> Array:
        function, (t, x, shape) = self._function, as_points(t, x)
        fields = function.held.nodal(t, x, p, u, shape)
        fluxes = self._fluxes(*function.at_points(t, fields, p, u))
        rates = self._rates(*function.inside(t, fields, p, u, fluxes[len(fluxes) - len(function.to_nodes) :]))
        rates = applied(function.average, rates.swapaxes(0, 1))
        terms, first = np.empty((self._sum.shape[1], *shape)), 0
        for of_rate, node, _, of_flux, matrix in self._terms:
            part = terms[first : (first := first + len(node))]
            part[:] = rates[:, of_rate][node]
            if matrix is not None:
                part *= applied(matrix, fluxes[of_flux])
        if len(self._passed):
            terms[first:] = terms[self._passed] * self._held_slopes(t, fields, p, u)[self._by]
        return applied(self._sum, terms)


def _product(left: Stencil, right: Stencil) -> tuple[Array, Array, sparse.csr_array]:
    """The rows and columns of leftᵀ diag(v) right, and the matrix that gives those entries from v."""
    count, coefficients = right.nodes.max() + 1, left.coefficients[..., None] * right.coefficients[:, None]
    point, i, j = np.nonzero(coefficients)
    pairs, place = np.unique(left.nodes[point, i] * count + right.nodes[point, j], return_inverse=True)
    matrix = sparse.csr_array((coefficients[point, i, j], (place, point)), (len(pairs), len(left.nodes)))
    return pairs // count, pairs % count, matrix
