"""The linearised step for many states, each of which depends on few others.

A band takes d³ operations for each knot interval, whatever the equations. A general sparse LU, with an
ordering that limits its fill, takes about d for a chain. At a finite γ it factors M = G + R. In the limit it
factors the ODE's rows A alone where every initial value is known. Otherwise the conditions

    M δ + Aᵀν = −force,        A δ = −T

would need pivoting, which undoes the ordering. They are solved by the method of multipliers (Nocedal and
Wright, section 17.3), which factors the definite M + w AᵀA and gains a few digits with each sweep.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from qlpspline.core.arrays import Array
from qlpspline.core.splines.basis import Basis

_GAIN = 1e3
"""The least factor by which a sweep cuts the error. A higher one would lose M in the rounding of w AᵀA."""
_SWEEPS = 3
"""Sweeps for nine digits. A covariance, which has a right-hand side for every state, needs only one."""
_ROUNDING = 1e-14
"""This share of w is added to the diagonal, so that rounding cannot make the matrix indefinite."""
_SMALL_BLOCKS = {"relax": 1, "panel_size": 4}
"""SuperLU's defaults suit matrices with far more fill."""


def scaled_rows(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def _factor(matrix: sparse.sparray, definite: bool) -> SuperLU:
    try:
        if definite:
            return splu(
                matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}, **_SMALL_BLOCKS
            )
        return splu(matrix.tocsc(), **_SMALL_BLOCKS)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


class SparseSystem:
    """Solves as `BandedSystem` does, or with the ODE's `rows` and `columns` as `LimitSystem` does.

    `matrix` is M, or None where the ODE leaves no freedom. The `pinned` entries of δ are given.
    """

    def __init__(
        self,
        basis: Basis,
        matrix: sparse.csr_array | None,
        pinned: Array,
        scale: Array,
        rows: sparse.csr_array | None = None,
        columns: Array | None = None,
    ) -> None:
        self.basis, self._pinned, self._columns = basis, pinned, columns
        self._scale = np.tile(scale, basis.size)
        self._free = free = np.delete(np.arange(len(self._scale)), pinned)
        self._matrix = self._rows = None
        if matrix is not None:
            self._level = 1 / ((matrix.diagonal() * self._scale**2).max() + 1e-300)
            self._matrix = whole = scaled_rows(matrix, self._level * self._scale)
            whole.data *= self._scale[whole.indices]
        if rows is not None:
            rows = rows @ sparse.diags_array(self._scale)
            self._row_unit = 1 / abs(rows).max(axis=1).toarray().reshape(-1, 1)
            self._rows = whole = sparse.diags_array(self._row_unit.ravel()) @ rows
        if self._matrix is not None and self._rows is not None:
            # The least singular value of A is about one over the number of a curve's coefficients.
            self._weight = _GAIN * (basis.size / len(basis.group_starts)) ** 2
            identity = sparse.eye_array(len(self._scale))
            whole = self._matrix + self._weight * (self._rows.T @ self._rows + _ROUNDING * identity)
        if len(pinned):
            whole = whole[:, free] if matrix is None else whole[free][:, free]
        self._lu = _factor(whole, matrix is not None)

    def solve(self, force: Array, pinned_to: Array | None = None, driven: bool = False) -> Array:
        r = force.shape[-1] if pinned_to is None else pinned_to.shape[-1]
        change, free = np.zeros((len(self._scale), r)), self._free
        if pinned_to is not None:
            change[self._pinned] = pinned_to.reshape(-1, r) / self._scale[self._pinned, None]
        offset = (
            self._columns.reshape(-1, r) * self._row_unit if driven and self._columns is not None else 0.0
        )
        if self._matrix is None:
            assert self._rows is not None
            change[free] = -self._lu.solve(offset + self._rows @ change)
        else:
            force = self.basis.assemble(force).reshape(-1, r) * (self._level * self._scale[:, None])
            multipliers: Array | float = 0.0
            for sweep in range(1 if self._rows is None or r * self.basis.size >= len(change) else _SWEEPS):
                gradient = force + self._matrix @ change
                if self._rows is not None:
                    pull = self._weight * (offset + self._rows @ change)
                    multipliers = multipliers + pull * bool(sweep)
                    gradient += self._rows.T @ (multipliers + pull)
                change[free] -= self._lu.solve(gradient[free])
        return (change * self._scale[:, None]).reshape(self.basis.size, -1, r)
