"""B-splines against SciPy's, and the quadrature rules against exact integrals."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from qlpspline.core.splines.basis import Basis
from qlpspline.core.splines.polynomials import bernstein, gauss_legendre, gauss_radau, interpolation
from tests.core.dense import close

every_degree = pytest.mark.parametrize("degree", [1, 2, 3, 5, 8, 12])
DOMAIN = np.array([[0.0, 1.0], [-3.0, 40.0], [1900.0, 1920.0]])


def random_knots(rng, degree):
    """Uneven and repeated knots, and none at all in the last group."""
    interior = [
        np.repeat(np.sort(rng.uniform(start, end, count)), rng.integers(1, degree + 1, count))
        for (start, end), count in zip(DOMAIN, (6, 3, 0), strict=True)
    ]
    return interior, clamped(interior, degree)


def clamped(interior, degree):
    pairs = zip(DOMAIN, interior, strict=True)
    return [np.r_[[start] * (degree + 1), knots, [end] * (degree + 1)] for (start, end), knots in pairs]


def check_against_scipy(basis, knots, rng):
    degree, counts = basis.degree, [len(own) - basis.degree - 1 for own in knots]
    np.testing.assert_array_equal(basis.knots, np.concatenate(knots))
    np.testing.assert_array_equal(basis.coefficient_group, np.repeat(range(3), counts))
    coefs = rng.normal(size=(sum(counts), 2))
    for group, own in enumerate(np.split(coefs, np.cumsum(counts)[:-1])):
        times = np.r_[rng.uniform(*DOMAIN[group], 40), knots[group]]
        for deriv in range(min(degree, 3) + 1):
            expected = BSpline(knots[group], own, degree)(times, deriv)
            close(basis.evaluate(coefs, times, group, deriv), expected, 1e-10)


@every_degree
def test_values_and_derivatives(degree):
    rng = np.random.default_rng(degree)
    interior, knots = random_knots(rng, degree)
    check_against_scipy(Basis.from_knots(DOMAIN, interior, degree), knots, rng)


@every_degree
def test_jointed_basis_has_every_knot_repeated(degree):
    rng = np.random.default_rng(degree)
    interior = random_knots(rng, degree)[0]
    smooth = Basis.from_knots(DOMAIN, interior, degree)
    knots = clamped([np.repeat(np.unique(own), degree) for own in interior], degree)
    check_against_scipy(Basis(smooth.left, smooth.right, smooth.group, degree), knots, rng)


@every_degree
def test_halving_adds_the_midpoints(degree):
    rng = np.random.default_rng(degree)
    interior, knots = random_knots(rng, degree)
    finer = [np.sort(np.r_[own, np.unique(own)[:-1] + np.diff(np.unique(own)) / 2]) for own in knots]
    check_against_scipy(Basis.from_knots(DOMAIN, interior, degree).halved(), finer, rng)


def test_outside_knots_are_dropped_and_curves_stay_continuous():
    basis = Basis.from_knots(DOMAIN[:1], [np.array([2, 1, 0.5, 0.5, 0.5, 0.5, 0, -1])], 2)
    assert basis.knots.tolist() == [0, 0, 0, 0.5, 0.5, 1, 1, 1]


@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize("jointed", [False, True])
def test_assembly_sums_over_intervals(groups, jointed):
    rng = np.random.default_rng(0)
    basis = Basis.from_knots(DOMAIN[:groups], random_knots(rng, 3)[0][:groups], 3)
    if jointed:
        basis = Basis(basis.left, basis.right, basis.group, 3)
    local, expected = rng.normal(size=(basis.n_intervals, 4, 5)), np.zeros((basis.size, 5))
    np.add.at(expected, basis.index, local)
    close(basis.assemble(local), expected, 1e-14)


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8])
def test_rules_are_exact_to_their_order_and_no_further(count):
    for rule, order in ((gauss_legendre(count, 3), 2 * count - 1), (gauss_radau(count), 2 * count - 2)):
        powers = np.arange(order + 2)
        errors = np.abs(rule.weights @ rule.nodes[:, None] ** powers - 1 / (powers + 1))
        assert errors[:-1].max() < 1e-14 < 1e-11 < errors[-1]
        close(rule.to_left_end @ (1 + rule.nodes) ** (count - 1), 1.0)
    assert gauss_radau(count).nodes[-1] == 1


@every_degree
def test_interpolation_recovers_bernstein_coefficients(degree):
    points, matrix = interpolation(degree)
    coefs = np.random.default_rng(0).normal(size=degree + 1)
    values = BSpline(np.repeat([0.0, 1.0], degree + 1), coefs, degree)(points)
    close(bernstein(points, degree) @ coefs, values)
    close(matrix @ values, coefs, 1e-7)
