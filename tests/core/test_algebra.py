"""The banded and the arrow algebra against dense linear algebra, on random matrices."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from qlpspline.core.linear.arrow import Inverse, Layout, Quadratic
from qlpspline.core.linear.banded import BandedSystem
from qlpspline.core.splines.basis import Basis
from tests.core.dense import close


@pytest.mark.parametrize("seed", range(15))
def test_banded_solve_and_inverse_in_any_units(seed):
    rng = np.random.default_rng(seed)
    d, degree, groups = rng.integers(1, 5), int(rng.integers(1, 6)), rng.integers(1, 4)
    interior = [np.repeat(rng.uniform(size=n), rng.integers(1, 4, n)) for n in rng.integers(0, 9, groups)]
    basis = Basis.from_knots(np.tile([0.0, 1.0], (groups, 1)), interior, degree)
    width, size, units = (degree + 1) * d, basis.size * d, 10.0 ** rng.integers(-8, 9, d)
    roots = rng.normal(size=(basis.n_intervals, width + 2, width))
    blocks, force = roots.swapaxes(1, 2) @ roots, rng.normal(size=(basis.n_intervals, width, 2))
    matrix, total = np.zeros((size, size)), np.zeros((size, 2))
    spans = [slice(first * d, first * d + width) for first in basis.first]
    for span, block, part in zip(spans, blocks, force, strict=True):
        matrix[span, span] += block
        total[span] += part
    pinned = np.sort(rng.choice(size, seed % 3, replace=False))
    free, values = np.setdiff1d(np.arange(size), pinned), rng.normal(size=(len(pinned), 2))
    inverse, expected = np.zeros((size, size)), np.zeros((size, 2))
    inverse[np.ix_(free, free)], expected[pinned] = np.linalg.inv(matrix[np.ix_(free, free)]), values
    expected -= inverse @ (total + matrix @ expected)

    local, whole = np.tile(units, degree + 1), np.tile(units, basis.size)[:, None]
    system = BandedSystem(basis, blocks * np.outer(local, local), pinned if len(pinned) else None)
    change = system.solve(force * local[:, None], values / whole[pinned] if len(pinned) else None)
    close(change.reshape(size, 2) * whole, expected)
    close(system.inverse_blocks() * np.outer(local, local), [inverse[span, span] for span in spans])


def test_an_indefinite_band_is_refused():
    basis = Basis.from_knots(np.array([[0.0, 1.0]]), [np.zeros(0)], 1)
    with pytest.raises(np.linalg.LinAlgError):
        BandedSystem(basis, np.array([[[1.0, 2.0], [2.0, 1.0]]]))


def arrow(seed, alter=None, varying=None, groups=None):
    """A quadratic, and the dense least-squares problem |design δ + residual|² that it stands for."""
    rng = np.random.default_rng(seed)
    varying = rng.uniform(size=rng.integers(1, 6)) < 0.5 if varying is None else np.array(varying)
    layout, q = Layout(varying, groups or int(rng.integers(1, 7))), len(varying)
    rows = rng.normal(size=(len(layout.index), q + 3, q + 1))
    rows[..., :-1] += rng.normal(size=(len(rows), q + 3, 1))
    if alter:
        alter(rows)
    design = np.zeros((*rows.shape[:2], layout.size))
    for group, index in enumerate(layout.index):
        design[group][:, index] = rows[group, :, :-1]
    quadratic = Quadratic(layout, rows.swapaxes(1, 2) @ rows)
    return quadratic, design.reshape(-1, layout.size), rows[..., -1].ravel(), rng


def test_layout_keeps_the_order_of_the_parameters():
    layout = Layout(np.array([False, True, False]), 2)
    assert layout.index.tolist() == [[0, 1, 3], [0, 2, 3]]
    assert layout.parameter.tolist() == [0, 1, 1, 2]


@pytest.mark.parametrize("seed", range(20))
def test_arrow_products_solves_and_inverse(seed):
    quadratic, design, residual, rng = arrow(seed)
    matrix, (change, ridge) = design.T @ design, rng.uniform(size=(2, design.shape[1]))
    close(quadratic.gradient, design.T @ residual)
    close(quadratic.diagonal, np.diag(matrix))
    close(quadratic.times(change), matrix @ change)
    close(quadratic.constant - quadratic.decrease(change), ((design @ change + residual) ** 2).sum())
    close(quadratic.solve(ridge, change), np.linalg.solve(matrix + np.diag(ridge), change))
    inverse, expected = Inverse.of(quadratic, 0 * ridge), np.linalg.inv(matrix)
    close(inverse.dense(), expected)
    close(inverse.variances(), np.diag(expected))
    close(inverse.times(change), expected @ change)
    close(inverse.blocks(), [expected[np.ix_(index, index)] for index in quadratic.layout.index])
    assert not inverse.undetermined.any()


@pytest.mark.parametrize("groups", [1, 4, 25])
def test_box_solve_is_bounded_least_squares(groups):
    for seed in range(40):
        quadratic, design, residual, rng = arrow(seed, groups=groups)
        size = design.shape[1]
        low, high = rng.choice([0, -0.05, -0.3, -np.inf], size), rng.choice([1e-3, 0.05, 0.3, np.inf], size)
        ridge = rng.uniform(size=size) * (seed % 2)
        stacked = np.r_[design, np.diag(np.sqrt(ridge))], np.r_[-residual, np.zeros(size)]
        found = quadratic.minimise(ridge, low, high)
        assert ((low <= found) & (found <= high)).all()
        close(found, lsq_linear(*stacked, (low, high), method="bvls", tol=1e-14).x, 1e-8)


@pytest.mark.parametrize("varying", [[False] * 3, [True] * 3, [True, False, False], [False, False, True]])
def test_collinear_parameters_are_undetermined_and_spare_the_others(varying):
    def alter(rows):
        rows[..., 1] = 1e6 * rows[..., 0]

    quadratic, design, _, _ = arrow(0, alter, varying, groups=3)
    inverse, last = Inverse.of(quadratic, np.zeros(design.shape[1])), quadratic.layout.parameter == 2
    np.testing.assert_array_equal(inverse.undetermined, ~last)
    reduced = design[:, quadratic.layout.parameter != 1]
    close(inverse.variances()[last], np.diag(np.linalg.inv(reduced.T @ reduced))[-last.sum() :])
