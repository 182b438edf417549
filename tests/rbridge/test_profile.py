import pickle
import re

import numpy as np
import pandas as pd
import pytest

import rbridge
from qlpspline import ODE
from qlpspline._errors import ConvergenceWarning, InputError
from qlpspline.api.facade import unwrap

TEXT = ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
START = {"beta": 0.547, "zeta": 0.028, "delta": 0.843, "eta": 0.026}
# From CollocInfer 1.0.5, at λ = 100 with 199 cubic knots and 5-point Gauss-Legendre quadrature.
PARAMS = [0.495387446, 0.0252192771, 0.924656375, 0.0273758704]
BSE = [0.0364273522, 0.00160400188, 0.0691912137, 0.00194983470]


@pytest.fixture(scope="module")
def data():
    return rbridge.run_r("invisible(qlpspline::lynx_hare)")


def fit(data, ode=TEXT, **options):
    return rbridge.profile(ode, data, **{"time": "year", "start_params": START, "compliance": 100} | options)


def test_lynx_hare_matches_collocinfer(data):
    results = pickle.loads(pickle.dumps(fit(data)))
    pd.testing.assert_series_equal(results.params, pd.Series(PARAMS, list(START)), rtol=1e-5, atol=0)
    pd.testing.assert_series_equal(results.bse, pd.Series(BSE, list(START)), rtol=1e-5, atol=0)
    assert results.converged is True
    assert results.ssr == pytest.approx(552.321203)
    assert ((results.predict() - data.set_index("year")) ** 2).sum().sum() == pytest.approx(results.ssr)
    assert re.search("Engine +qlpspline", results.summary().as_text())


def test_a_function_model_and_a_warm_start(data):
    def rates(t, x, p):
        return [x[0] * (p[0] - p[1] * x[1]), -x[1] * (p[2] - p[3] * x[0])]

    ode = ODE.from_function(rates, states=TEXT.states, params=TEXT.params)
    results = fit(data, ode, start_params=None, warm_start=fit(data, compliance=30))
    np.testing.assert_allclose(results.params, PARAMS, rtol=1e-5)


@pytest.mark.parametrize(
    "ode",
    [ODE({"x": "-k*x"}), ODE.from_function(lambda t, x, p: [-p[0] * x[0]], states=["x"], params=["k"])],
    ids=["text", "function"],
)
def test_one_state_one_parameter_one_knot_and_dates(ode):
    days = pd.date_range("2020-01-01", periods=9)
    data = pd.DataFrame({"time": days, "x": 5 * np.exp(-0.1 * np.arange(9))})
    results = rbridge.profile(
        ode, data, time_unit="D", start_params=[1], compliance=1, knots=[days[4]], degree=5, initial={"x": 5}
    )
    assert results.params["k"] == pytest.approx(0.1, rel=1e-5)
    assert results.predict(days[:1], deriv=1)["x"].to_dict() == {days[0]: pytest.approx(-0.5, rel=1e-4)}


def test_options_are_matched_by_name(data):
    ode = ODE(TEXT.equations, params=["eta", "delta", "zeta", "beta"])
    options = {"compliance": {"lynx": 5, "hare": 50}, "fixed": {"zeta": 0.025}, "start_states": data}
    results = fit(data, ode, knots=39, **options)
    assert list(results.params.index) == ["eta", "delta", "beta"]
    assert list(results.compliance) == [50, 5]
    pd.testing.assert_series_equal(results.params[::-1], fit(data, knots=39, **options).params, rtol=1e-5)


def test_problems_arrive_as_the_packages_own(data):
    with pytest.raises(InputError, match="Did you mean 'beta'"):
        fit(data, start_params={"betta": 1})
    with pytest.warns(ConvergenceWarning):
        results = fit(data, knots=39, maxiter=1)
    assert results.converged is False
    assert "did not converge" in results.summary().as_text()
    with pytest.raises(InputError, match="outside"):
        results.predict([1930])


@pytest.mark.parametrize(
    "text",
    [
        "-x^2 + 2**-a**2*b - a/b/x + 2^3^x/1e9 + pi*t",
        "gamma*x - lambda + k.on*function/NA + `my rate` × β − .5e−1 + 2L",
        "exp(x) + expm1(a) + log(x) + ln(x) + log(x, 3) + log(x, base=2) + log10(x) + log2(x) + log1p(x)",
        "sin(x) + cos(x) + tan(x) + asin(x/3) + acos(x/3) + atan(x) + sinh(x) + cosh(x) + tanh(x)",
        "sqrt(x) + pow(x, a) + erf(x) + abs(1 - x) + sign(t - 1) + step(t - 1) + heaviside(x - 1)",
        "min(x, a, t) + max(x, 1) + pmin(t, 1) - pmax(a, t) + where(a > 0, x, t) + ifelse(t, 2, a)",
        "(0 < t <= 1) + 2*(!t == 1 & x ≥ 1 | a != a) - (t > 0 && x < 1 || t > 1)",
    ],
)
def test_text_means_the_same_in_r(text):
    ode = ODE({"x": text})
    t, x, p = np.array([0.0, 1, 2]), np.array([[0.3], [1.2], [1.9]]), np.linspace(0.7, 2, len(ode.params))
    in_r = rbridge.run_r(
        f"""model <- qlpspline:::new_model(c(x = "{text}"))
        model$values(c(0, 1, 2), cbind(c(0.3, 1.2, 1.9)), seq(0.7, 2, length.out = length(model$params)))"""
    )
    np.testing.assert_allclose(in_r, unwrap(ode).function.values(t, x, list(p), ()), rtol=1e-14)


def test_collocinfer_agrees_or_is_reported_missing(data, tmp_path, monkeypatch):
    options = {"knots": 19, "compliance": 1, "fixed": {"zeta": 0.028}}
    if not rbridge.run_r("requireNamespace('CollocInfer', quietly = TRUE)"):
        with pytest.raises(InputError, match="needs that package"):
            fit(data, engine="CollocInfer", **options)
        return
    monkeypatch.chdir(tmp_path)
    (tmp_path / "counter.tmp").write_text("mine")
    data = data.assign(hare=data["hare"].where(data["year"] != 1907))
    theirs, ours = fit(data, engine="CollocInfer", **options), fit(data, **options)
    assert theirs.converged
    assert "CollocInfer" in theirs.summary().as_text()
    np.testing.assert_allclose([theirs.params, theirs.bse], [ours.params, ours.bse], rtol=1e-4)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    decay = pd.DataFrame({"time": range(5), "x": [5.0, 3.8, 2.7, 2.1, 1.5]})
    options = {"start_params": [0.5], "compliance": 10, "knots": 3, "maxiter": 10}
    assert rbridge.profile(ODE({"x": "-k*x"}), decay, engine="CollocInfer", **options).converged
