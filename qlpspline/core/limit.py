"""The linearised step as γ → ∞, where G + R is too ill-conditioned to factor.

On a collocating grid an interval has as many ODE residuals as coefficients after its first, u. Setting
them to zero leaves δ = N u + P on each interval, and continuity u_{i+1} = Φ_i u_i + c_i between them.
With multipliers ν for continuity, the minimum of ½ δᵀGδ + forceᵀδ solves

    u_i − Φ_{i−1} u_{i−1} = c_{i−1},        NᵀGN u_i + ν_i − Φ_iᵀ ν_{i+1} = −Nᵀ(G P + force),

a band of half-width 3d − 1. Its pivoted LU is stable for stiff and for unstable systems alike.
"""

from functools import cache

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs, dgetrf, dgetrs

from .basis import Basis
from .function import Array

# Small, so that pivots come from the ODE: tiny states then keep their relative precision.
_DATA_ROW_SCALE = 1e-4
_WORTH_KEEPING = 24


@cache
def _band_positions(d: int) -> Array:
    """Where the blocks H, −Φ and −Φᵀ, then two identities, lie in one interval's 2d columns of the band."""
    row, column = np.divmod(np.arange(d * d), d)
    diagonal = np.arange(d)
    rows = np.concatenate([d + row, 2 * d + row, column - d, diagonal, d + diagonal])
    columns = np.concatenate([d + column, d + column, row, d + diagonal, diagonal])
    half = 3 * d - 1
    return columns * (3 * half + 1) + 2 * half + rows - columns


class _Squares:
    """A stack of square systems. NumPy solves small ones soonest; large ones are worth keeping factored."""

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices
        self.factors = (
            [dgetrf(matrix)[:2] for matrix in matrices] if matrices.shape[1] >= _WORTH_KEEPING else []
        )

    def solve(self, sides: Array) -> Array:
        if not self.factors:
            return np.linalg.solve(self.matrices, sides)
        return np.array([dgetrs(*factor, side)[0] for factor, side in zip(self.factors, sides, strict=True)])

    def solve_transposed(self, sides: Array) -> Array:
        if not self.factors:
            return np.linalg.solve(self.matrices.swapaxes(1, 2), sides)
        return np.array(
            [dgetrs(*factor, side, 1)[0] for factor, side in zip(self.factors, sides, strict=True)]
        )


class LimitSystem:
    """Minimises ½ δᵀGδ + forceᵀδ subject to A δ + T = 0, with the `known` initial values given."""

    def __init__(
        self, basis: Basis, gram: Array, matrix: Array, columns: Array, known: Array, scale: Array
    ) -> None:
        self.basis, self.gram, self.known, self.scale = basis, gram, known, scale
        count, d = basis.n_intervals, len(scale)
        self._row_scale = (np.ones((basis.degree, 1)) / scale).reshape(-1, 1)
        matrix = matrix * self._row_scale
        self._squares = _Squares(matrix[:, :, d:])
        solved = np.zeros((count, gram.shape[1], d + columns.shape[-1]))
        sides = np.concatenate([matrix[:, :, :d], columns * self._row_scale], axis=2)
        solved[:, d:] = -self._squares.solve(sides)
        solved[:, :d, :d] = np.eye(d)
        self._null, self._particular = solved[..., :d], solved[..., d:]
        self._links = ~basis.opens_group[1:, None, None]
        self._factor()

    def _factor(self) -> None:
        count, d, scale = self.basis.n_intervals, len(self.scale), self.scale
        null = self._null * scale
        curvature = null.swapaxes(1, 2) @ self.gram @ null
        self._unit = _DATA_ROW_SCALE / (np.abs(curvature).max() + 1e-300)
        transition = (null[:-1, -d:] / scale[:, None] * self._links).reshape(count - 1, d * d)
        entries = np.zeros((count, 3 * d * d + 2 * d))
        entries[:, : d * d] = curvature.reshape(count, -1) * self._unit
        entries[:-1, d * d : 2 * d * d] = entries[1:, 2 * d * d : 3 * d * d] = -transition
        entries[:, 3 * d * d :] = 1.0
        # A free initial value has no continuity equation; its row says instead that its ν is zero.
        free = np.ones(d)
        free[self.known] = 0.0
        starts = self.basis.group_starts
        entries[starts, 3 * d * d : 3 * d * d + d] = 1 - free
        self._half = half = 3 * d - 1
        band = np.zeros((count, 2 * d, 3 * half + 1))
        band.reshape(count, -1)[:, _band_positions(d)] = entries
        band[starts, :d, 2 * half] = free
        self._lu, self._pivots, failed = dgbtrf(band.reshape(2 * d * count, -1).T, half, half, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the collocation system is singular")

    def solve(
        self, force: Array, pinned_to: Array | None = None, driven: bool = False
    ) -> tuple[Array, Array]:
        """δ on each interval and the force that is left there, both [interval, w, r].

        T counts only if `driven`.
        """
        count, d, scale = self.basis.n_intervals, len(self.scale), self.scale[:, None]
        target = np.zeros((count, 2, d, force.shape[-1]))
        total = force
        if driven:
            total = force + self.gram @ self._particular
            target[1:, 0] = self._particular[:-1, -d:] / scale * self._links
        target[:, 1] = self._null.swapaxes(1, 2) @ total * (-self._unit * scale)
        if pinned_to is not None:
            target[self.basis.group_starts[:, None], 0, self.known] = pinned_to / scale[self.known]
        solved = dgbtrs(self._lu, self._half, self._half, target.reshape(2 * d * count, -1), self._pivots)[0]
        solved = solved.reshape(target.shape)
        change = self._null @ (solved[:, 1] * scale)
        if driven:
            change += self._particular
        left_over = force + self.gram @ change
        left_over[:-1, -d:] -= solved[1:, 0] / (self._unit * scale) * self._links
        return change, left_over

    def transitions(self) -> Array:
        """Φ for each interval, in scaled states."""
        return self._null[:, -len(self.scale) :] * (self.scale / self.scale[:, None])

    def joined(self, change: Array) -> Array:
        """[interval, w, r] as [size, d, r]."""
        basis = self.basis
        local = change.reshape(basis.n_intervals, basis.degree + 1, len(self.scale), -1)
        whole = np.empty((basis.size, *local.shape[2:]))
        whole[basis.index[:, -1]] = local[:, -1]
        whole[basis.index[:, :-1]] = local[:, :-1]
        return whole

    def multipliers(self, left_over: Array) -> Array:
        """The limit of Γ × residual, as [interval, node × equation, r]."""
        return -self._squares.solve_transposed(left_over[:, len(self.scale) :]) * self._row_scale

    def work(self, left_over: Array) -> float:
        """The product of the multipliers for one force with the point's own residuals, without a solve."""
        return float(np.vdot(left_over, self._particular[..., -1]))
