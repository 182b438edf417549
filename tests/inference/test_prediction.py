import numpy as np
import pytest
from scipy.interpolate import BSpline

import qlpspline as qp

TIMES = np.array([0.4, 2.3, 5.1, 7.7])


def last_group(case):
    return ("c", 2) if case.results.initial.ndim == 2 else (None, 0)


@pytest.mark.parametrize("deriv", [0, 1, 2])
def test_errors_match_the_delta_method_on_the_closed_form(case, deriv):
    label, code = last_group(case)
    prediction = case.results.get_prediction(TIMES, deriv, group=label)
    for name in prediction.se_mean:

        def curve(free, name=name, h=0.02):
            near = [case.curves(free, TIMES + h * (k - deriv / 2), code)[name] for k in range(deriv + 1)]
            return np.diff(near, deriv, axis=0)[0] / h**deriv

        errors = case.errors(curve)
        slack = (2e-3, 1e-2, 5e-2)[deriv]
        np.testing.assert_allclose(
            prediction.se_mean[name], errors, rtol=slack, atol=slack * errors.max() / 10
        )
        np.testing.assert_allclose(
            prediction.predicted_mean[name], curve(case.best), atol=10 * slack * errors.max()
        )


@pytest.mark.parametrize(
    ("which", "name", "scale", "noise_scale"),
    [
        ("logistic", "x", np.positive, np.positive),
        ("logged", "x", np.log, np.positive),
        ("doses", "conc", np.log, np.log),
        ("infusion", "x", np.sqrt, np.sqrt),
    ],
)
def test_intervals_are_symmetric_on_the_right_scale(cases, which, name, scale, noise_scale):
    case = cases(which)
    label, code = last_group(case)
    frame = case.results.get_prediction(TIMES, group=label).summary_frame().loc[name]
    for kind, link, noise in (("mean", scale, 0.0), ("obs", noise_scale, case.ssr / case.df)):
        errors = case.errors(lambda free, link=link: link(case.curves(free, TIMES, code)[name]))
        half = case.quantile * np.sqrt(errors**2 + noise)
        np.testing.assert_allclose(link(frame[f"{kind}_ci_upper"]) - link(frame["mean"]), half, rtol=3e-3)
        np.testing.assert_allclose(link(frame["mean"]) - link(frame[f"{kind}_ci_lower"]), half, rtol=3e-3)


def test_frame_is_labelled_and_hidden_states_have_no_prediction_interval(cases):
    frame = cases("doses").results.get_prediction([0, 1]).summary_frame()
    assert frame.index.names == ["variable", "id", "time"]
    assert frame.loc["gut", "obs_ci_lower"].isna().all()
    known = frame.loc[("gut", "b", 0.0)]
    np.testing.assert_allclose(known[["mean_ci_lower", "mean_ci_upper"]], 80)


def test_finite_compliance_matches_a_dense_inverse(decay):
    results = decay({"x": "-k*x"}, fixed={"k": 0.4}, knots=14, noise=0.1).fit(compliance=200)
    basis = BSpline(np.r_[0, 0, 0, np.linspace(0, 6, 16), 6, 6, 6], np.eye(18), 3)
    nodes = (np.arange(6000) + 0.5) / 1000
    data, operator, at = basis(np.linspace(0, 6, 25)), basis(nodes, 1) + 0.4 * basis(nodes), basis(TIMES[:3])
    inverse = np.linalg.inv(100 * data.T @ data + 200 * operator.T @ operator / 1000)
    expected = np.sqrt(np.diag(at @ inverse @ at.T))
    np.testing.assert_allclose(results.get_prediction(TIMES[:3]).se_mean["x"], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("equations", "options", "compliance", "lost", "seen"),
    [
        ({"x": "-k*x", "total": "x"}, {}, "schall", ["total"], "x"),
        ({"x": "-k*x", "total": "x"}, {}, 1e4, ["total"], "x"),
        ({"x": "-k*x"}, {"column": "y", "observe": {"y": "rho*x"}}, "schall", ["x"], "y"),
        ({"x": "-a*b*x"}, {}, "schall", [], "x"),
        ({"x": "-a*b*x"}, {}, 1e4, [], "x"),
    ],
)
def test_only_arbitrary_curves_get_infinite_bands(decay, equations, options, compliance, lost, seen):
    with pytest.warns(qp.QLPSplineWarning):
        results = decay(equations, **options).fit(compliance=compliance)
    errors = results.get_prediction(TIMES[:3]).se_mean
    assert np.isinf(errors[lost]).all(axis=None)
    expected = decay({"x": "-k*x"}).fit(compliance=compliance).get_prediction(TIMES[:3]).se_mean["x"]
    np.testing.assert_allclose(errors[seen], expected, rtol=0.04)


def test_forecast_continues_the_closed_form(case):
    label, code = last_group(case)
    times = np.array([15.0, 3.0, 13.0])
    forecast, expected = case.results.forecast(times, group=label), case.curves(case.best, times, code)
    for state in forecast:
        np.testing.assert_allclose(forecast[state], expected[state], rtol=2e-3, atol=1e-6)


def test_forecast_keeps_what_comes_before_a_blow_up():
    times = np.linspace(0, 0.5, 12)
    results = qp.QLPSpline(qp.ODE({"x": "k*x^2"}), {"time": times, "x": 1 / (1 - times)}).fit()
    with pytest.warns(qp.QLPSplineWarning, match="NaN from 1.5 on"):
        forecast = results.forecast([0.75, 0.9, 1.5, 2])
    np.testing.assert_allclose(forecast["x"], [4, 10, np.nan, np.nan], rtol=1e-3)


def test_forecast_warns_when_an_input_runs_out():
    times = np.linspace(0, 2, 9)
    data = {"time": times, "x": times**2, "u": times}
    results = qp.QLPSpline(qp.ODE({"x": "a*u"}, inputs=["u"]), data).fit()
    with pytest.warns(qp.QLPSplineWarning, match="'u' ends at 2"):
        assert results.forecast(3)["x"].item() == pytest.approx(8)


def test_bad_arguments_are_named(cases):
    results = cases("logistic").results
    with pytest.raises(qp.InputError, match="before the domain"):
        results.forecast([-1])
    with pytest.raises(qp.InputError, match="Use forecast"):
        results.get_prediction([11])
    with pytest.raises(qp.InputError, match="alpha is 95"):
        results.get_prediction().summary_frame(95)


def test_slopes_that_no_estimate_moves_carry_the_error_of_the_spline(decay):
    results = decay({"x": "-k*x"}, fixed={"k": 0.4}, initial={"x": 5}).fit()
    prediction = results.get_prediction(TIMES[:3], deriv=1)
    missed = prediction.predicted_mean["x"] + 2 * np.exp(-0.4 * TIMES[:3])
    assert (missed.abs() < 2 * prediction.se_mean["x"]).all()
