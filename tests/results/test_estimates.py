"""Every attribute of a fit against statsmodels or a closed form."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import qlpspline as qp
from tests.results.linear import NAMES, ODE, data, design, fit_grouped, fits, grouped


def same(found, expected, rtol=1e-5):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-9)


@pytest.mark.parametrize("name", ["params", "bse", "tvalues", "pvalues"])
def test_by_parameter(name):
    results, ols = fits()
    pd.testing.assert_series_equal(getattr(results, name), getattr(ols, name)[NAMES], rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("name", ["nobs", "df_resid", "ssr", "llf", "aic", "bic"])
def test_statistics(name):
    results, ols = fits()
    same(getattr(results, name), getattr(ols, name))


def test_covariance_and_intervals():
    results, ols = fits()
    pd.testing.assert_frame_equal(results.cov_params(), ols.cov_params().loc[NAMES, NAMES], rtol=1e-5)
    pd.testing.assert_frame_equal(results.conf_int(0.1), ols.conf_int(0.1).loc[NAMES], rtol=1e-5)


def test_noise_and_initial_values():
    results, ols = fits()
    same(results.sigma["x"] ** 2, ols.scale)
    same(results.precision["x"], 1 / ols.scale)
    same(results.initial, ols.params[["x", "v"]])
    same(results.initial_bse, ols.bse[["x", "v"]])
    assert results.edf == 2


def test_fitted_values_and_residuals_follow_the_callers_rows():
    results, ols = fits()
    for name in ("fittedvalues", "resid"):
        expected = getattr(ols, name).reindex(data().index).to_frame("x")
        pd.testing.assert_frame_equal(getattr(results, name), expected, atol=1e-6)


@pytest.mark.parametrize("deriv", [0, 1, 2])
def test_predict(deriv):
    results, ols = fits()
    path = np.polynomial.Polynomial(ols.params[["x", "v", *NAMES]] / [1, 1, 2, 6, 12])
    t = np.array([3.3, 0.0, 4.0, 1.7])
    expected = pd.DataFrame(
        {"x": path.deriv(deriv)(t), "v": path.deriv(deriv + 1)(t)}, pd.Index(t, name="time")
    )
    pd.testing.assert_frame_equal(results.predict(t, deriv), expected, atol=1e-5)


def test_the_account_of_the_iteration():
    results, ols = fits()
    assert (results.converged, results.method, results.cov_type, results.notes) == (
        True,
        "auto",
        "hessian",
        (),
    )
    assert results.model.ode is ODE
    assert list(results.history.index) == list(range(1, results.n_iter + 1))
    last = results.history.iloc[-1]
    same(last["params"], ols.params[NAMES], 1e-3)
    same(last["fit", "ssr"], ols.ssr, 1e-4)


def test_a_caller_cannot_change_the_fit():
    results = qp.QLPSpline(ODE, data()).fit()
    for name in (
        "params",
        "bse",
        "initial",
        "initial_bse",
        "precision",
        "compliance",
        "resid",
        "fittedvalues",
    ):
        before, taken = getattr(results, name).copy(), getattr(results, name)
        taken.iloc[:] = -1.0
        assert getattr(results, name).equals(before)


def test_weights():
    frame = data().dropna().assign(w=np.linspace(0.2, 5, 29))
    results = qp.QLPSpline(ODE, frame, weights="w").fit()
    wls = sm.WLS(frame.x, design(frame.time), frame.w).fit()
    same(results.params, wls.params[NAMES])
    same(results.bse, wls.bse[NAMES])
    same([results.llf, results.sigma["x"] ** 2, results.ssr], [wls.llf, wls.scale, wls.resid @ wls.resid])


def test_known_noise_gives_normal_inference():
    results, ols = qp.QLPSpline(ODE, data(), noise=0.5).fit(), fits()[1]
    errors = (ols.bse * 0.5 / np.sqrt(ols.scale))[NAMES]
    same(results.bse, errors)
    same(results.pvalues, 2 * stats.norm.sf(np.abs(ols.params[NAMES]) / errors), 1e-4)
    same(results.conf_int()[1], ols.params[NAMES] + stats.norm.ppf(0.975) * errors)
    same(results.llf, stats.norm.logpdf(ols.resid, scale=0.5).sum())


def test_known_and_fixed_values():
    frame = data().dropna()
    results = qp.QLPSpline(ODE, frame, initial={"x": 5, "v": "2*u"}, fixed={"c": 0.7}).fit()
    exog = design(frame.time)
    ols = sm.OLS(frame.x - 5 - 0.7 * exog.c, exog[["k.on", "lambda"]].assign(u=2 * exog.v)).fit()
    pd.testing.assert_series_equal(results.params, ols.params, rtol=1e-5)
    same(results.bse, ols.bse)
    same(results.initial, [5, 2 * ols.params["u"]])
    same(results.initial_bse, [0, 2 * ols.bse["u"]])
    assert (results.edf, results.df_resid) == (0, ols.df_resid)


def test_an_exact_condition_is_restricted_least_squares():
    frame = data().dropna()
    results = qp.QLPSpline(ODE, frame, conditions=[qp.Condition("x", 2.0, 7.2)]).fit()
    exog = (design(frame.time) - design(np.array([2.0])).iloc[0]).drop(columns="x")
    ols = sm.OLS(frame.x - 7.2, exog).fit()
    same(results.params, ols.params[NAMES])
    same(results.bse, ols.bse[NAMES])
    same(results.df_resid, ols.df_resid)


def test_a_soft_condition_is_one_more_measurement():
    frame = data().dropna()
    condition = qp.Condition("x", 2.0, 7.2, weight=400)
    results = qp.QLPSpline(ODE, frame, noise=0.2, conditions=[condition]).fit()
    exog = design(np.r_[frame.time, 2.0])
    wls = sm.WLS(np.r_[frame.x, 7.2], exog, np.r_[[25.0] * 29, 400]).fit()
    same(results.params, wls.params[NAMES])
    same(results.bse, (wls.bse / np.sqrt(wls.scale))[NAMES])
    same(results.initial_bse, (wls.bse / np.sqrt(wls.scale))[["x", "v"]])


def test_groups():
    frame, ols = grouped(["a", "b", "c"])
    results = fit_grouped(frame)
    assert list(results.params.index) == ["k[a]", "k[b]", "k[c]", "b"]
    same(results.params, ols.params[:4])
    same(results.cov_params(), ols.cov_params()[:4, :4])
    same(results.initial.loc[["a", "b", "c"], "x"], ols.params[4:])
    same(results.initial_bse["x"], ols.bse[4:])
    same([results.aic, results.df_resid], [ols.aic, ols.df_resid])
    same(results.predict()["x"], ols.fittedvalues)
    same(results.predict(group="b")["x"], ols.fittedvalues[6:12])


def test_separate_noise_is_a_regression_for_each_column():
    rng, t = np.random.default_rng(2), np.linspace(0, 1, 20)
    columns = {"x": 1 + 2 * t + rng.normal(0, 0.01, 20), "y": 3 - t + rng.normal(0, 1, 20)}
    results = qp.QLPSpline(qp.ODE({"x": "a", "y": "b"}), {"time": t, **columns}, noise="separate").fit()
    each = [sm.OLS(values, sm.add_constant(t)).fit() for values in columns.values()]
    same(results.sigma**2, [ols.scale for ols in each])
    same(results.bse, [ols.bse[1] for ols in each])
    same(results.llf, sum(ols.llf for ols in each))


@pytest.mark.parametrize("positive", [(), ("x",)])
def test_log_transform_of_a_decay_is_a_regression_of_logarithms(positive):
    t = np.linspace(0, 5, 20)
    x = 8 * np.exp(-0.9 * t + np.random.default_rng(3).normal(0, 0.1, 20))
    model = qp.QLPSpline(
        qp.ODE({"x": "-k*x"}), {"time": t, "x": x}, transform={"x": "log"}, positive=positive
    )
    results, ols = model.fit(tol=1e-6), sm.OLS(np.log(x), sm.add_constant(-t)).fit()
    start = np.exp(ols.params[0])
    same([results.params["k"], results.bse["k"]], [ols.params[1], ols.bse[1]], 1e-4)
    same([results.initial["x"], results.initial_bse["x"]], [start, start * ols.bse[0]], 1e-4)
    same(results.fittedvalues["x"], np.exp(ols.fittedvalues), 1e-3)
    same(
        results.llf,
        stats.lognorm.logpdf(x, np.sqrt(ols.ssr / 20), scale=np.exp(ols.fittedvalues)).sum(),
        1e-3,
    )
    same(results.predict(t, 2)["x"], ols.params[1] ** 2 * np.exp(ols.fittedvalues), 1e-2)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_finite_compliance_is_a_ridge_on_the_increments(method):
    """For x′ = a on linear splines with a knot at each time, PEN = Σ (Δx − a h)² / h."""
    t, gamma, h = np.linspace(0, 6, 13), 3.0, 0.5
    y = np.sin(t) + t + np.random.default_rng(4).normal(0, 0.3, 13)
    model = qp.QLPSpline(qp.ODE({"x": "a"}), {"time": t, "x": y}, noise=1, knots=11, degree=1)
    results = model.fit({"a": 0.5}, method=method, compliance=gamma, tol=1e-9)
    steps = np.diff(np.eye(13), axis=0)
    smoother = np.linalg.inv(np.eye(13) + gamma / h * steps.T @ steps)
    slope = smoother @ steps.sum(0) * gamma
    a = slope @ (y - smoother @ y) / (slope @ slope)
    same([results.params["a"], results.bse["a"]], [a, (slope @ slope) ** -0.5])
    same(results.fittedvalues["x"], smoother @ y + a * slope)
    same([results.edf, results.compliance["x"]], [np.trace(smoother), gamma])
    same(results.initial_bse["x"] ** 2, smoother[0, 0] + slope[0] ** 2 / (slope @ slope))


def test_undetermined_parameters_spare_the_others():
    ode = qp.ODE({"x": "v", "v": "a + b + lambda*t + c*t^2"})
    with pytest.warns(qp.QLPSplineWarning, match="Not identifiable: a, b") as caught:
        results = qp.QLPSpline(ode, data()).fit()
    assert results.notes == tuple(str(warning.message) for warning in caught)
    assert np.isinf(results.bse[["a", "b"]]).all()
    assert np.isnan(results.cov_params().loc["a", "c"])
    ols = fits()[1]
    same(results.params["a"] + results.params["b"], ols.params["k.on"])
    same(results.bse["c"] / results.sigma["x"], ols.bse["c"] / np.sqrt(ols.scale))
