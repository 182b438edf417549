"""t and F tests against statsmodels' own, on models where OLS is exact."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

import qlpspline as qp
from tests.results.linear import ODE, data, fit_grouped, fits, grouped

R, Q = np.array([[1.0, -1.0, 0.0], [0.0, 0.0, 2.0]]), np.array([3.0, 1.5])


def same(found, expected):
    np.testing.assert_allclose(np.squeeze(found), np.squeeze(expected), rtol=1e-4)


@pytest.mark.parametrize(
    ("given", "matrix", "target"),
    [
        (R, R, 0 * Q),
        (R.tolist(), R, 0 * Q),
        ((R, Q), R, Q),
        ((R, 3), R, [3, 3]),
        ([0, 0, 1], [[0, 0, 1]], [0]),
        ((R[0], 3), R[:1], [3]),
        ("k.on - lambda = 3, 2*c = 1.5", R, Q),
        (["k.on == `lambda` + .3e1", " c*4/2 - 1 = +0.5 "], R, Q),
        ("-(lambda - k.on)", R[:1], [0]),
        ("k.on = lambda = c", [[1, -1, 0], [0, 1, -1]], [0, 0]),
        ({"c": 0.7, "k.on": 1}, [[0, 0, 1], [1, 0, 0]], [0.7, 1]),
        ((pd.DataFrame({"c": [0, 2], "lambda": [-1, 0], "k.on": [1, 0]}), Q), R, Q),
        (pd.Series({"c": 1}), [[0, 0, 1]], [0]),
    ],
)
def test_as_statsmodels(given, matrix, target):
    results, ols = fits()
    padded = np.pad(matrix, ((0, 0), (0, 2))), np.array(target)
    found, expected = results.t_test(given), ols.t_test(padded)
    assert isinstance(found, ContrastResults)
    for name in ("effect", "sd", "tvalue", "pvalue", "df_denom"):
        same(getattr(found, name), getattr(expected, name))
    same(found.summary_frame(), expected.summary_frame())
    assert "P>|t|" in str(found)
    found, expected = results.wald_test(given), ols.wald_test(padded, scalar=True)
    for name in ("statistic", "pvalue", "df_num", "df_denom"):
        same(getattr(found, name), getattr(expected, name))
    assert "F test" in str(found)


def test_group_labels_may_hold_any_sign():
    frame, ols = grouped(["a", "a, b]=-1", "c"])
    results = fit_grouped(frame)
    found = results.wald_test("k[a] = k[a, b]=-1], k[c]=b")
    same(found.pvalue, ols.f_test(np.pad([[1, -1, 0, 0], [0, 0, 1, -1]], ((0, 0), (0, 3)))).pvalue)
    with pytest.raises(qp.InputError, match=r"differs between groups.*k\[a\]"):
        results.t_test("k = 1")


def test_known_noise_gives_normal_and_chi_square_tails():
    results = qp.QLPSpline(ODE, data(), noise=0.2, fixed={"c": 0.7}).fit()
    gap = results.params - [1, -2]
    text = "k.on = 1, lambda = -2"
    same(results.t_test(text).pvalue, 2 * stats.norm.sf(np.abs(gap) / results.bse))
    same(results.t_test(text).conf_int(), results.conf_int())
    same(results.wald_test(text).pvalue, stats.chi2.sf(gap @ np.linalg.solve(results.cov_params(), gap), 2))
    with pytest.raises(qp.InputError, match="'c' is fixed"):
        results.t_test("c = 1")


def test_repeated_restrictions_count_once():
    results = fits()[0]
    found, expected = (results.wald_test(f"k.on = c, c = 1{more}") for more in (", k.on = 1", ""))
    same([found.statistic, found.df_num], [expected.statistic, 2])
    with pytest.raises(qp.InputError, match="contradict"):
        results.wald_test("k.on = c, c = 1, k.on = 2")


def test_units_do_not_matter():
    scaled = qp.QLPSpline(qp.ODE({"x": "v", "v": "1e10*a + 1e-10*b*t + c*t^2"}), data()).fit()
    found = scaled.wald_test("a = 1e-10, b = -2e10, c = 0.7")
    same(
        [found.statistic, found.df_num], [fits()[0].wald_test("k.on = 1, lambda = -2, c = 0.7").statistic, 3]
    )


def test_undetermined_parameters():
    with pytest.warns(qp.QLPSplineWarning, match="Not identifiable"):
        results = qp.QLPSpline(qp.ODE({"x": "v", "v": "a + b + lambda*t + c*t^2"}), data()).fit()
    found = results.t_test("a = 7, c = 0")
    same(found.sd, [np.inf, results.bse["c"]])
    same(found.pvalue, [1, results.pvalues["c"]])
    same(results.wald_test("c = 0").pvalue, results.pvalues["c"])
    for text in ("a = 7, c = 0", "a + c = 7, a = 7"):
        with pytest.warns(qp.QLPSplineWarning, match="only 1 of the 2"):
            same(results.wald_test(text).pvalue, results.pvalues["c"])
    with pytest.warns(qp.QLPSplineWarning, match="only 0 of the 1"):
        assert results.wald_test("a = 7").pvalue == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("lamda = 0", "Did you mean 'lambda'"),
        ("cc = 0", "unknown parameter 'cc'"),
        ("c*lambda = 0", "not linear"),
        ("1/c = 2", "not linear"),
        ("c/0", "division by zero"),
        ("c > 0", "character 3"),
        ("c = ", "expected a parameter"),
        ("", "expected a parameter"),
        ("(c", r"expected \)"),
        ("(" * 500 + "c", "nesting"),
        ("c = c", "involves no parameter"),
        ("c = 1e999", "infinite"),
        ("print('c')", "unknown parameter 'print'"),
        ([1, 0], "3 parameters"),
        ([], "shape"),
        ((R, [1, 2, 3]), "q has 3 values"),
        ([1, np.nan, 0], "missing"),
        (pd.Series({"d": 1}), "unknown parameter 'd'"),
    ],
)
def test_refusals(given, message):
    for test in (fits()[0].t_test, fits()[0].wald_test):
        with pytest.raises(qp.InputError, match=message):
            test(given)


@pytest.mark.parametrize("given", [None, object(), [[1, 0, 0], [1]], [1j, 0, 0]])
def test_wrong_types(given):
    with pytest.raises(qp.InputTypeError, match="r_matrix must be"):
        fits()[0].t_test(given)
