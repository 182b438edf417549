"""The spline of an unknown function, against SciPy's B-splines and against differences."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from qlpspline.core.splines.pspline import PSpline

KINDS = {
    "plain": {},
    "increasing": {"direction": 1},
    "decreasing from a point": {"direction": -1, "through": ((1.0, 2.0),)},
    "periodic": {"is_periodic": True},
    "periodic through two": {"is_periodic": True, "through": ((2.0, 1.0), (4.0, -1.0))},
    "through three": {"through": ((1.0, 0.0), (2.5, 3.0), (5.0, 1.0))},
    "positive through one": {"positive": True, "through": ((3.0, 2.0),)},
}
AT = np.linspace(-3, 9, 97)


@pytest.fixture(params=KINDS)
def drawn(request):
    spline = PSpline(1.0, 5.0, 11, **KINDS[request.param])
    theta = np.random.default_rng(0).normal(size=spline.n_terms)
    return spline, np.where(np.isfinite(spline.least), np.abs(theta), theta)


def test_it_is_a_sum_of_b_splines_with_what_was_said_of_it(drawn):
    spline, theta = drawn
    coefs, values = spline.matrix @ np.append(theta, 1), spline.values(0, AT, *theta)
    wrapped = np.append(coefs, coefs[:3]) if spline.is_periodic else coefs
    theirs = BSpline(1 + spline.width * np.arange(-3, len(wrapped) + 1), wrapped, 3)
    inside = (AT >= 1) & (AT <= 5)
    np.testing.assert_allclose(values[inside], theirs(AT[inside]), atol=1e-10)
    for at, value in spline.through:
        assert spline.values(0, at, *theta) == pytest.approx(np.log(value) if spline.positive else value)
    assert (spline.direction * np.diff(values) >= -1e-12).all()
    if spline.is_periodic:
        np.testing.assert_allclose(spline.values(0, AT + 4, *theta), values, atol=1e-10)
    else:
        np.testing.assert_allclose(np.diff(values[AT > 5.6], 2), 0, atol=1e-10)


def test_every_way_to_evaluate_it_agrees(drawn):
    spline, theta = drawn
    values, slopes = (spline.values(deriv, AT, *theta) for deriv in (0, 1))
    np.testing.assert_allclose(slopes, (spline.values(0, AT + 1e-7, *theta) - values) / 1e-7, atol=1e-4)
    np.testing.assert_allclose(spline.basis(AT) @ np.append(theta, 1), values, atol=1e-12)
    for deriv, expected in enumerate((values, slopes)):
        at_point = spline.on_floats(deriv)
        np.testing.assert_allclose([at_point(at, *theta) for at in AT], expected, atol=1e-10)
        assert np.isnan(at_point(np.nan, *theta)) and np.isnan(spline.values(deriv, np.nan, *theta))
    lanes = spline.values(0, AT, *(np.array([[term], [0.0]]) for term in theta))
    np.testing.assert_allclose(lanes, [values, spline.basis(AT)[:, -1]], atol=1e-12)


def test_its_roughness_is_that_of_the_second_differences(drawn):
    spline, theta = drawn

    def excess(terms):
        coefs = spline.matrix @ np.append(terms, 1)
        bends = np.diff(np.append(coefs, coefs[:2]) if spline.is_periodic else coefs, 2)
        return bends @ bends - np.sum((spline.roughness @ np.append(terms, 1)) ** 2)

    assert excess(theta) == pytest.approx(excess(0 * theta), abs=1e-8)
    assert np.linalg.matrix_rank(spline.roughness[:, :-1]) == len(spline.roughness)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "periodic" not in kind])
def test_further_knots_keep_the_function_and_bend_only_beyond_it(kind):
    spline = PSpline(1.0, 5.0, 11, **KINDS[kind])
    theta, (wider, bends) = np.random.default_rng(1).random(spline.n_terms), spline.widened(2, 3)
    carried = spline.mapped_to(wider) @ np.append(theta, 1)
    np.testing.assert_allclose(wider.values(0, AT, *carried), spline.values(0, AT, *theta), atol=1e-9)
    np.testing.assert_allclose(wider.basis(spline.points)[:, :-1] @ bends, 0, atol=1e-9)
    rough = wider.roughness[:, :-1] @ bends
    np.testing.assert_allclose(rough.T @ rough, np.eye(5), atol=1e-9)
