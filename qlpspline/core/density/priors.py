"""Prior densities on entries of θ, as rows of the least-squares step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlpspline.core.arrays import Array

_INCREMENT = 1e-4
"""The step for derivatives, as a share of a prior's width, or of the distance to its support's edge."""
_WIDER = 100.0
"""A step this many times as long still finds the same curvature, unless there is a cusp."""
_LEAST_CURVATURE = 0.01
"""The least curvature where a log-density is not concave, in squared slopes. It adds next to nothing."""


class Prior(NamedTuple):
    positions: Array
    """Its place in θ: one, or one for each group."""
    density: Any
    """A frozen distribution of SciPy's."""
    support: tuple[float, float]
    width: float


def log_prior(priors: Sequence[Prior], theta: Array) -> Array:
    """The log-density from θ as [..., size], without the constants that bounds would add."""
    return sum(
        (prior.density.logpdf(theta[..., prior.positions]).sum(-1) for prior in priors),
        np.zeros(theta.shape[:-1]),
    )


def prior_rows(
    priors: Sequence[Prior], theta: Array, share: float = _INCREMENT
) -> tuple[float, Array, Array]:
    """−2 log-density; and for each entry of θ a residual and its slope, with that gradient and curvature."""
    cost, residual, root = 0.0, np.zeros(len(theta)), np.zeros(len(theta))
    for at, density, (low, high), width in priors:
        room = np.minimum(theta[at] - low, high - theta[at])
        step = share * np.where(room > 0, np.minimum(room, width), _INCREMENT * width)
        centre = np.clip(theta[at], low + 2 * step, high - 2 * step)
        centred, down, middle, up = density.logpdf([theta[at], centre - step, centre, centre + step])
        slope = (down - up) / (2 * step)
        # A floor that grew with the slope would make the steps ever shorter, the further out in a tail.
        least = _LEAST_CURVATURE * np.minimum(slope**2, width**-2.0)
        root[at] = np.sqrt(np.maximum((2 * middle - up - down) / step**2, least))
        cost, residual[at] = cost - 2 * float(centred.sum()), slope / (root[at] + 1e-300)
    return cost, residual, root


def without_cusps(priors: Sequence[Prior], theta: Array) -> Sequence[Prior]:
    """The priors for a covariance. One with a cusp at θ gives way to a normal of its variance about θ.

    A cusp can hold the mode, but its curvature says nothing of the posterior's width. It shows as a curvature
    that falls with the step of the differences.
    """
    if not priors:
        return priors
    near, far = (prior_rows(priors, theta, share)[2] for share in (_INCREMENT, _WIDER * _INCREMENT))
    if not (is_cusp := near**2 > np.sqrt(_WIDER) * far**2).any():
        return priors
    from scipy import stats

    found = []
    for prior in priors:
        at, spread = prior.positions, prior.density.std()
        found.append(prior._replace(positions=at[~is_cusp[at]]))
        normal = stats.norm(theta[at[is_cusp[at]]], spread if np.isfinite(spread) else prior.width)
        found.append(Prior(at[is_cusp[at]], normal, (-np.inf, np.inf), prior.width))
    return [prior for prior in found if len(prior.positions)]
