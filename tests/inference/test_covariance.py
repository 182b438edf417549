import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz

import qlpspline as qp

ROBUST = ["observed", "sandwich", "newey-west"]


@pytest.mark.parametrize("cov_type", ROBUST)
def test_matches_dense_formulas_on_the_closed_form(case, cov_type):
    results, bread = case.model.fit(cov_type=cov_type), np.linalg.inv(case.hessian())
    n, q = len(case.slopes), len(results.params)
    expected = bread * case.ssr / case.df
    if cov_type != "observed":
        groups = 1 if results.initial.ndim == 1 else len(results.initial)
        lags = int(4 * (n / groups / 100) ** (2 / 9)) if cov_type == "newey-west" else 0
        kernel = toeplitz(np.maximum(1 - np.arange(n // groups) / (lags + 1), 0))
        scores = case.slopes * case.residuals(case.best)[:, None]
        expected = bread @ scores.T @ block_diag(*[kernel] * groups) @ scores @ bread * n / case.df
    errors = np.sqrt(np.diag(expected))[:q]
    # A free initial value is projected out by Gauss-Newton, which differs in the residuals' second order.
    tolerance = 0.05 if len(case.best) > q and cov_type != "observed" else 3e-3
    scale = np.outer(errors, errors)
    np.testing.assert_allclose(results.cov_params() / scale, expected[:q, :q] / scale, atol=tolerance)


def test_sandwich_agrees_with_collocinfer(lynx_hare):
    """CollocInfer 1.0.5 at λ = 100 on the same knots and quadrature; it has no factor for the sample size."""
    results = lynx_hare(knots=199, degree=3, noise=1).fit(compliance=100, cov_type="sandwich")
    unadjusted = results.bse * np.sqrt(results.df_resid / results.nobs)
    np.testing.assert_allclose(unadjusted, [0.046177, 0.0017257, 0.077285, 0.0019220], rtol=0.03)


def test_observed_at_a_finite_compliance_is_the_curvature_of_the_sum_of_squares(decay):
    options = {"noise": 0.1, "knots": 24}
    results = decay({"x": "-k*x"}, **options).fit(compliance=300, cov_type="observed", tol=1e-8)
    k, h = results.params["k"], 0.003
    ssr = [
        decay({"x": "-k*x"}, fixed={"k": k + move}, **options).fit(compliance=300).ssr for move in (-h, 0, h)
    ]
    assert results.bse["k"] == pytest.approx(0.1 * (np.diff(ssr, 2)[0] / (2 * h**2)) ** -0.5, rel=2e-3)


@pytest.mark.parametrize("cov_type", ROBUST)
def test_undetermined_parameters_stay_so_and_spare_the_others(decay, cov_type):
    with pytest.warns(qp.QLPSplineWarning, match="Not identifiable"):
        results = decay({"x": "c - a*b*x"}).fit(cov_type=cov_type)
    assert np.isinf(results.bse[["a", "b"]]).all()
    reduced = decay({"x": "c - k*x"}).fit(cov_type=cov_type)
    assert results.bse["c"] == pytest.approx(reduced.bse["c"], rel=0.04)


def test_conditions_that_fix_a_parameter_fall_back_with_a_warning(decay):
    model = decay({"x": "c - k*x"}, initial={"x": 5}, conditions=[qp.Condition("x", 6, 0.45)])
    with pytest.warns(qp.QLPSplineWarning, match="Gauss-Newton"):
        errors = model.fit(cov_type="observed").bse
    np.testing.assert_allclose(errors, model.fit().bse)
