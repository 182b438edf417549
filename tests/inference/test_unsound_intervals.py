"""Where the curvature at the peak says little: a cusp, a ridge, a bound."""

import numpy as np
import pytest
from scipy import special

import qlpspline as qp
from tests.population.closed import curves, decay, frame

TIMES = np.arange(1.0, 11)
DECAY = qp.ODE({"x": "-k*x"})


def model(y, ode=DECAY, **options):
    return qp.QLPSpline(ode, {"time": TIMES, "x": y}, domain=(0, None), initial={"x": 8}, **options)


@pytest.mark.parametrize("scale", [0.01, 0.04, 0.2])
def test_the_error_at_a_cusp_is_near_the_posteriors(scale):
    y, rates = 8 * np.exp(-0.4 * TIMES) + 0.1 * (-1) ** TIMES, np.linspace(0.1, 1, 9001)
    results = model(y, noise=0.7, priors={"k": f"double_exponential(0.4, {scale})"}).fit()
    misfit = ((y - 8 * np.exp(-rates[:, None] * TIMES)) ** 2).sum(1) / 0.98
    weights = special.softmax(-misfit - abs(rates - 0.4) / scale)
    assert results.bse["k"] == pytest.approx(np.sqrt(np.cov(rates, aweights=weights)), rel=0.25)


def test_no_error_is_tiny_however_near_the_cusp_the_mode_ends():
    for shift in np.linspace(-0.6, 0.6, 25):
        results = model(
            8 * np.exp(-0.4 * TIMES) + shift, noise=0.7, priors={"k": "double_exponential(0.4, 0.02)"}
        )
        assert results.fit().bse["k"] > 0.015


def test_a_parameter_that_moves_little_along_a_ridge_is_undetermined_too():
    """The data see only k + a/1000 and a·b, so k is lost however slowly it moves with a."""
    ode = qp.ODE({"x": "a*b - (k + a/1e5)*x"})
    y = 2 + 6 * np.exp(-0.5 * TIMES) + np.random.default_rng(0).normal(0, 0.05, 10)
    with pytest.warns(qp.QLPSplineWarning, match="Not identifiable"):
        results = model(y, ode).fit({"a": 10, "b": 0.1, "k": 0.5})
    assert np.isinf(results.bse).all()


def test_a_wald_limit_beyond_a_bound_is_marked():
    y = 8 * np.exp(-0.01 * TIMES) + np.random.default_rng(1).normal(0, 0.8, 10)
    free, bounded = (model(y, **options).fit() for options in ({}, {"bounds": {"k": (0, None)}}))
    assert bounded.conf_int().loc["k", 0] < 0 < bounded.params["k"]
    assert "*" in bounded.summary().tables[1].data[1][-2] and "marked *" in bounded.summary().as_text()
    assert "marked *" not in free.summary().as_text()
    assert "marked *" in model(y, priors={"k": "lognormal(-3, 3)"}).fit().summary().as_text()


@pytest.mark.filterwarnings("ignore::qlpspline.QLPSplineWarning")
def test_a_lognormal_typical_value_has_no_negative_limit_unmarked():
    rng = np.random.default_rng(0)
    results = decay(frame(curves(rng, 3, sd_k=2) + rng.normal(0, 1, (3, 5))), random=["k"]).fit()
    assert results.conf_int().loc["k", 0] < 0 and "marked *" in results.summary().as_text()
