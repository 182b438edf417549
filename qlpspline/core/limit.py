"""The linearised step as γ → ∞, where G + R is too ill-conditioned to factor.

On a collocating grid an interval has as many ODE residuals as coefficients after its first, u. Setting
them to zero leaves δ = N u + P on each interval, and continuity u_{i+1} = Φ_i u_i + c_i between them.
With multipliers ν for continuity, the minimum of ½ δᵀGδ + forceᵀδ solves

    u_i − Φ_{i−1} u_{i−1} = c_{i−1},        NᵀGN u_i + ν_i − Φ_iᵀ ν_{i+1} = −Nᵀ(G P + force),

a band of half-width 3d − 1. Its pivoted LU is stable for stiff and for unstable systems alike. Where every
initial value is known, the first equation alone gives δ, and neither G nor the force plays a part.
"""

from functools import cache

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs, dtbtrs

from .basis import Basis
from .function import Array

DATA_ROW_SCALE = 1e-4
"""Small, so that pivots come from the ODE: tiny states then keep their relative precision."""


@cache
def _band_positions(d: int) -> Array:
    """Where the blocks H, −Φ and −Φᵀ, then two identities, lie in one interval's 2d columns of the band."""
    row, column = np.divmod(np.arange(d * d), d)
    diagonal = np.arange(d)
    rows = np.concatenate([d + row, 2 * d + row, column - d, diagonal, d + diagonal])
    columns = np.concatenate([d + column, d + column, row, d + diagonal, diagonal])
    half = 3 * d - 1
    return columns * (3 * half + 1) + 2 * half + rows - columns


class _Condensed:
    """N and P on each interval, from the ODE's rows A δ + T = 0."""

    def __init__(self, basis: Basis, matrix: Array, columns: Array, scale: Array) -> None:
        self.basis, self.scale, d = basis, scale, len(scale)
        row_scale = (np.ones((basis.degree, 1)) / scale).reshape(-1, 1)
        sides = np.concatenate([matrix[:, :, :d], columns], axis=2)
        sides *= -row_scale
        solved = np.zeros((basis.n_intervals, matrix.shape[2], sides.shape[2]))
        solved[:, d:] = np.linalg.solve(matrix[:, :, d:] * row_scale, sides)
        solved[:, :d, :d] = np.eye(d)
        self._null, self._particular = solved[..., :d], solved[..., d:]
        self._links = ~basis.opens_group[1:, None, None]
        self._transitions = self._null[:-1, -d:] * (scale / scale[:, None]) * self._links

    def _joined(self, change: Array) -> Array:
        """[interval, w, r] as [size, d, r]."""
        basis = self.basis
        local = change.reshape(basis.n_intervals, basis.degree + 1, len(self.scale), -1)
        whole = np.empty((basis.size, *local.shape[2:]))
        whole[basis.index[:, -1]] = local[:, -1]
        whole[basis.index[:, :-1]] = local[:, :-1]
        return whole


class MarchingSystem(_Condensed):
    """Solves A δ + T = 0 from given initial values, by forward substitution."""

    def solve(self, force: Array, pinned_to: Array | None = None, driven: bool = False) -> Array:
        """As `LimitSystem.solve`. No force can move a solution."""
        count, d, scale = self.basis.n_intervals, len(self.scale), self.scale[:, None]
        if not driven or pinned_to is None:
            return np.zeros((self.basis.size, d, force.shape[-1]))
        row, column = np.divmod(np.arange(d * d), d)
        band = np.zeros((count, d, 2 * d))
        band[:-1, column, d + row - column] = -self._transitions.reshape(count - 1, d * d)
        target = np.empty((count, d, pinned_to.shape[-1]))
        target[1:] = self._particular[:-1, -d:] / scale
        target[self.basis.group_starts] = pinned_to / scale
        starts = dtbtrs(band.reshape(-1, 2 * d).T, target.reshape(count * d, -1), uplo="L", diag="U")[0]
        return self._joined(self._null @ (starts.reshape(target.shape) * scale) + self._particular)


class LimitSystem(_Condensed):
    """Minimises ½ δᵀGδ + forceᵀδ subject to A δ + T = 0, with the `known` initial values given."""

    def __init__(
        self, basis: Basis, matrix: Array, columns: Array, scale: Array, gram: Array, known: Array
    ) -> None:
        super().__init__(basis, matrix, columns, scale)
        self.known, count, d = known, basis.n_intervals, len(scale)
        self._pull = self._null.swapaxes(1, 2) @ gram
        curvature = self._pull @ self._null * (scale * scale[:, None])
        self._unit = DATA_ROW_SCALE / (np.abs(curvature).max() + 1e-300)
        entries = np.zeros((count, 3 * d * d + 2 * d))
        entries[:, : d * d] = curvature.reshape(count, -1) * self._unit
        transitions = self._transitions.reshape(count - 1, d * d)
        entries[:-1, d * d : 2 * d * d] = entries[1:, 2 * d * d : 3 * d * d] = -transitions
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

    def solve(self, force: Array, pinned_to: Array | None = None, driven: bool = False) -> Array:
        """δ as [size, d, r], from forces [interval, w, r]. T counts only if `driven`."""
        count, d, scale = self.basis.n_intervals, len(self.scale), self.scale[:, None]
        target = np.zeros((count, 2, d, force.shape[-1]))
        total = self._null.swapaxes(1, 2) @ force
        if driven:
            total += self._pull @ self._particular
            target[1:, 0] = self._particular[:-1, -d:] / scale * self._links
        target[:, 1] = total * (-self._unit * scale)
        if pinned_to is not None:
            target[self.basis.group_starts[:, None], 0, self.known] = pinned_to / scale[self.known]
        solved = dgbtrs(self._lu, self._half, self._half, target.reshape(2 * d * count, -1), self._pivots)[0]
        change = self._null @ (solved.reshape(target.shape)[:, 1] * scale)
        if driven:
            change += self._particular
        return self._joined(change)
