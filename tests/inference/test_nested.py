"""Nested fits against statsmodels, on an ODE whose solution is a polynomial."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import qlpspline as qp

TIMES, RNG = np.linspace(0, 4, 20), np.random.default_rng(0)
DATA = pd.DataFrame({"time": TIMES, "w": RNG.uniform(0.5, 2, 20)})
DATA["x"] = 1 + TIMES + 0.08 * TIMES**2 + 0.2 * RNG.standard_normal(20)
DATA["y"] = 2 - TIMES + 0.5 * RNG.standard_normal(20)
LINE, CUBIC = {"x": "a"}, {"x": "a + b*t + c*t^2"}


def fit(equations, data=DATA, **options):
    return qp.QLPSpline(qp.ODE(equations), data, **options).fit()


def regression(degree, column="x", weights=1.0):
    return sm.WLS(DATA[column], np.vander(TIMES, degree + 1), weights).fit()


@pytest.mark.parametrize("test", ["compare_f_test", "compare_lr_test"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_both_tests_match_statsmodels(test, weights):
    w = DATA["w"] if weights else 1.0
    found = getattr(fit(CUBIC, weights=weights), test)(fit(LINE, DATA[::-1], weights=weights))
    expected = getattr(regression(3, weights=w), test)(regression(1, weights=w))
    assert tuple(found) == pytest.approx(tuple(expected), rel=1e-4)
    assert found.df_diff == 2


def test_known_noise_gives_chi_squared():
    full, restricted = fit(CUBIC, noise=0.2), fit(LINE, noise=0.2)
    drop = (regression(1).ssr - regression(3).ssr) / 0.2**2
    assert full.compare_lr_test(restricted) == pytest.approx((drop, stats.chi2.sf(drop, 2), 2), rel=1e-4)
    assert full.compare_f_test(restricted) == pytest.approx((drop / 2, stats.chi2.sf(drop, 2), 2), rel=1e-4)


def test_only_the_likelihood_ratio_compares_noise():
    lines = {"x": "a", "y": "b"}
    separate, pooled = fit(lines, noise="separate"), fit(lines)
    ssr = np.array([regression(1, column).ssr for column in "xy"])
    ratio = 20 * np.log(ssr.mean() / ssr).sum()
    assert separate.compare_lr_test(pooled) == pytest.approx((ratio, stats.chi2.sf(ratio, 1), 1), rel=1e-4)
    with pytest.raises(qp.InputError, match="differ in noise"):
        separate.compare_f_test(pooled)


def test_fits_that_cannot_be_nested_are_refused():
    full = fit(CUBIC)
    others = {
        "measurements or weights": fit(LINE, DATA[1:]),
        "different columns": fit({"y": "a"}),
        "transform": fit(LINE, transform={"x": "sqrt"}),
        "5 unknowns and the full one 5": full,
    }
    for message, other in others.items():
        with pytest.raises(qp.InputError, match=message):
            full.compare_f_test(other)
    with pytest.raises(qp.InputTypeError, match="not a QLPSpline"):
        full.compare_lr_test(full.model)


def test_doubtful_comparisons_warn():
    with pytest.warns(qp.QLPSplineWarning, match="restricted fit is the better"):
        assert fit({"x": "a + b*cos(9*t)"}).compare_lr_test(fit({"x": "a + 0.16*t"})).pvalue == 1
    robust = qp.QLPSpline(qp.ODE(CUBIC), DATA).fit(cov_type="sandwich")
    with pytest.warns(qp.QLPSplineWarning, match="in spite of cov_type"):
        robust.compare_f_test(fit(LINE))
