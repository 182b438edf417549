"""One rule for intervals and AIC, however the same model is written. The plain fit is a regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import qlpspline as qp
from tests.fitting.test_marginal import RELAXATION, RELAXED, TIMES, drawn, relaxation

T = np.arange(8.0)
DATA = pd.DataFrame({"time": T, "x": 5 - 0.4 * T + np.random.default_rng(0).normal(0, 0.3, 8)})
SAME = {
    "plain": {},
    "named": {"noise": {"x": "s"}},
    "limit never reached": {"censored": {"x": -50}},
    "flat prior": {"priors": {"k": "uniform(-100, 100)"}},
    "vague prior": {"priors": {"k": "normal(0, 1000)"}},
}
each_way = pytest.mark.parametrize("options", SAME.values(), ids=SAME)


def line(data=DATA, **options):
    return qp.QLPSpline(qp.ODE({"x": "k"}), data, **options)


@each_way
def test_a_line_has_the_statistics_of_ols(options, tmp_path):
    ols = sm.OLS(DATA["x"], sm.add_constant(T)).fit()
    line(**options).fit().save(tmp_path / "fit.json")
    results = qp.load(tmp_path / "fit.json")
    assert (results.aic, results.bic, results.df_resid) == pytest.approx((ols.aic, ols.bic, 6), abs=1e-3)
    assert results.sigma["x"] == pytest.approx(np.sqrt(ols.scale), rel=1e-3)
    assert results.initial_bse["x"] == pytest.approx(ols.bse.iloc[0], rel=1e-3)
    assert results.pvalues["k"] == pytest.approx(ols.pvalues.iloc[1], rel=0.01)
    for interval in (results.conf_int().loc["k"], results.profile("k").interval):
        np.testing.assert_allclose(interval, ols.conf_int().iloc[1], rtol=2e-3)
    expected = ols.get_prediction([[1, 2.5], [1, 10]]).summary_frame()
    found = pd.concat(
        [results.get_prediction([2.5]).summary_frame(), results.get_forecast([10]).summary_frame()]
    )
    np.testing.assert_allclose(found[expected.columns], expected, atol=2e-3)


@each_way
def test_a_sandwich_is_that_of_ols(options):
    ols = sm.OLS(DATA["x"], sm.add_constant(T)).fit(cov_type="HC1")
    assert line(**options).fit(cov_type="sandwich").bse["k"] == pytest.approx(ols.bse.iloc[1], rel=0.01)


@each_way
def test_process_noise_has_the_same_statistics(options):
    data = drawn(relaxation(RELAXED), TIMES[:50])
    plain, other = (qp.QLPSpline(RELAXATION, data, **each).fit(compliance="ml") for each in ({}, options))
    assert plain.process_noise["x"] > 0.1
    assert other.aic == pytest.approx(plain.aic, abs=0.02)
    np.testing.assert_allclose(
        np.ptp(other.conf_int()[:2], axis=1), np.ptp(plain.conf_int(), axis=1), rtol=0.02
    )


def test_a_prior_that_fixes_a_parameter_gives_its_degree_of_freedom_back():
    tight, fixed = line(priors={"k": "normal(-0.4, 1e-5)"}).fit(), line(fixed={"k": -0.4}).fit()
    bands = (each.get_prediction([3]).summary_frame() for each in (tight, fixed))
    pd.testing.assert_frame_equal(*bands, rtol=1e-3)


def test_a_prior_that_fixes_sigma_makes_it_known():
    tight, known = line(noise={"x": "s"}, priors={"s": "normal(0.3, 1e-4)"}).fit(), line(noise=0.3).fit()
    np.testing.assert_allclose(tight.conf_int().loc["k"], known.conf_int().loc["k"], rtol=1e-3)


def test_counts_keep_the_normal_quantile():
    counts = DATA.assign(x=[52, 41, 25, 24, 13, 14, 6, 5])
    results = qp.QLPSpline(qp.ODE({"x": "-k*x"}), counts, family="poisson").fit()
    assert np.ptp(results.conf_int().loc["k"]) == pytest.approx(2 * stats.norm.ppf(0.975) * results.bse["k"])


def test_a_test_of_two_fits_counts_the_same_unknowns():
    restricted = line(fixed={"k": -0.3}).fit()
    found = [line(**options).fit().compare_lr_test(restricted) for options in ({}, SAME["named"])]
    np.testing.assert_allclose(*found, rtol=1e-3)
