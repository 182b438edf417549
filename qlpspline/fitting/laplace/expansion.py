"""Each group's deviance and information as Taylor series in its parameters, by differences of steps."""

from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array

from .subjects import Subjects

_INCREMENT, _OUTER_INCREMENT = 1e-6, 1e-4
"""For first and second differences, as shares of a parameter's size, or of its uncertainty in one group."""
_MOST_UNCERTAINTY = 100.0
"""As a multiple of its size."""


class Expansion(NamedTuple):
    """[group, q, ...] each, of half the deviance."""

    gradient: Array
    information: Array
    observed: Array
    """O, the Hessian itself."""
    information_slopes: Array
    """∂F."""
    differences: tuple[Array, Array]
    """Those that gave these two."""
    higher: tuple[Array, Array] | None = None
    """∂O and ∂²F."""

    def shifted(self, change: Array) -> "Expansion":
        """To first order in a `change` of [group, q]."""

        def along(slopes: Array) -> Array:
            return np.einsum("g...k,gk->g...", slopes, change)

        moved = self._replace(
            gradient=self.gradient + along(self.observed),
            information=self.information + along(self.information_slopes),
        )
        if self.higher is None:
            return moved
        return moved._replace(
            observed=self.observed + along(self.higher[0]),
            information_slopes=self.information_slopes + along(self.higher[1]),
        )


def _sizes(subjects: Subjects) -> tuple[Array, list[int]]:
    """And the parameters that the equations read."""
    problem = subjects.point.grid.problem
    assert problem.random is not None
    size = np.abs(subjects.point.theta[problem.layout.index] / subjects.slopes).mean(0)
    error = (np.einsum("gkk->k", subjects.information) / problem.n_groups + 1e-300) ** -0.5
    sizes = np.where(size > 0, np.clip(error, size, _MOST_UNCERTAINTY * size), np.minimum(error, 1.0))
    return sizes, np.delete(np.arange(len(sizes)), problem.random.typical).tolist()


def _differences(subjects: Subjects, sizes: Array, which: list[int]) -> tuple[Array, Array]:
    observed = np.zeros(subjects.information.shape)
    information_slopes = np.zeros((*subjects.information.shape, len(sizes)))
    for k in which:
        gradient, information = subjects.nudged(k, increment := _INCREMENT * sizes[k])
        observed[..., k] = (gradient - subjects.gradient) / increment
        information_slopes[..., k] = (information - subjects.information) / increment
    return observed, information_slopes


def expand(subjects: Subjects) -> Expansion:
    observed, information_slopes = _differences(subjects, *_sizes(subjects))
    return Expansion(
        subjects.gradient,
        subjects.information,
        (observed + observed.swapaxes(1, 2)) / 2,
        information_slopes,
        (observed, information_slopes),
    )


def with_higher(expansion: Expansion, subjects: Subjects) -> Expansion:
    """`expansion` is about where the `subjects` are. By symmetry, half the second differences will do."""
    sizes, live = _sizes(subjects)
    higher = tuple(
        np.zeros((*own.shape, len(sizes))) for own in (expansion.observed, expansion.information_slopes)
    )
    for position, k in enumerate(live):
        increment, later = _OUTER_INCREMENT * sizes[k], live[position:]
        moved = _differences(subjects.moved(k, increment), sizes, later)
        for found, after, before in zip(higher, moved, expansion.differences, strict=True):
            found[..., later, k] = found[..., k, later] = (after - before)[..., later] / increment
    return expansion._replace(higher=((higher[0] + higher[0].swapaxes(1, 2)) / 2, higher[1]))
