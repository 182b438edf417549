"""`qlpspline()` in R against the same call in Python, and fits that pass between the two."""

import inspect

import numpy as np
import pandas as pd
import pytest

import qlpspline as qp
import rbridge
from tests.rbridge import example

DECAY = qp.ODE({"x": "-k*x"})
R_DATA = """library(qlpspline)
runs <- data.frame(time = 0:11, run = rep(c("a", "b"), each = 12), dose = rep(c(5, 8), each = 12))
runs$x <- runs$dose * exp(-0.3 * runs$time + 0.05 * sin(2.4 * 1:24))
runs$y <- 2 * runs$x + 0.05 * cos(1.7 * 1:24) + 0.1
runs"""

# R's arguments, and Python's for the model and for fit.
OPTIONS = [
    (
        'group = "run", varying = "k", initial = list(x ~ dose), observe = y ~ rho * x, noise = "separate",'
        'transform = c(y = "log"), positive = "x", weights = list(y = "dose"), cov_type = "sandwich"',
        {"group": "run", "varying": ["k"], "initial": {"x": "dose"}, "observe": {"y": "rho*x"}}
        | {"noise": "separate", "transform": {"y": "log"}, "positive": ["x"], "weights": {"y": "dose"}},
        {"cov_type": "sandwich"},
    ),
    (
        "domain = c(-1, NA), bounds = list(k = c(NA, 0.9)), noise = c(x = 0.5), tol = 1e-5, conditions ="
        'data.frame(state = "x", time = 1:2, value = c(5, -1), deriv = 0:1, weight = c(NA, 3))',
        {"domain": (-1, None), "bounds": {"k": (None, 0.9)}, "noise": {"x": 0.5}}
        | {"conditions": [qp.Condition("x", 1, 5), qp.Condition("x", 2, -1, 1, 3)]},
        {"tol": 1e-5},
    ),
    (
        'knots = I(5), degree = 6, method = "paper", start_params = 0.2, compliance = c(x = 3), maxiter = 90,'
        'start_precision = 2, start_compliance = 1, start_states = runs[c("time", "x")]',
        {"knots": [5], "degree": 6},
        {"method": "paper", "start_params": [0.2], "compliance": {"x": 3}, "maxiter": 90}
        | {"start_precision": 2, "start_compliance": 1, "start_states": ["time", "x"]},
    ),
    (
        'knots = 5, observe = c(y = "a*x + b"), fixed = c(b = 0.1), compliance = 1000',
        {"knots": 5, "observe": {"y": "a*x + b"}, "fixed": {"b": 0.1}},
        {"compliance": 1000},
    ),
]


@pytest.fixture(scope="module")
def runs():
    return rbridge.run_r(R_DATA)


def test_r_has_every_option():
    python = {*inspect.signature(qp.QLPSpline).parameters, *inspect.signature(qp.QLPSpline.fit).parameters}
    assert python - set(rbridge.run_r("names(formals(qlpspline::qlpspline))")) == {"self", "ode"}


@pytest.mark.parametrize(("in_r", "model", "options"), OPTIONS, ids=["groups", "known", "paper", "fixed"])
def test_the_options_mean_the_same(runs, in_r, model, options):
    if "start_states" in options:
        options = options | {"start_states": runs[options["start_states"]]}
    results = qp.QLPSpline(DECAY, runs, **model).fit(**options)
    found = rbridge.run_r(
        f"""fit <- qlpspline(x ~ -k * x, runs, {in_r})
        list(coef(fit), confint(fit), residuals(fit), logLik(fit),
             predict(fit, 1:2, interval = "prediction")$upr)"""
    )
    assert found[0] == pytest.approx(results.params.to_dict(), rel=1e-10)
    upper = results.get_prediction([1, 2]).summary_frame()["obs_ci_upper"]
    for ours, theirs in zip(found[1:], (results.conf_int(), results.resid, results.llf, upper), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_inputs_by_group(runs):
    inputs = {"u": {"a": 0.1, "b": qp.Input([0, 3], [0.3, 0], "step")}}
    model = qp.QLPSpline(qp.ODE({"x": "u - k*x"}, inputs=["u"]), runs, group="run", inputs=inputs)
    found = rbridge.run_r(
        """coef(qlpspline(x ~ u - k * x, runs, group = "run",
                          inputs = list(u = list(a = 0.1, b = stepfun(3, c(0.3, 0))))))"""
    )
    assert found == pytest.approx(model.fit().params.to_dict(), rel=1e-10)


def test_an_error_has_the_same_text(runs):
    with pytest.raises(qp.InputError) as raised:
        qp.QLPSpline(DECAY, runs, positive=["X"])
    code = 'tryCatch(qlpspline(x ~ -k * x, runs, positive = "X"), InputError = conditionMessage)'
    assert rbridge.run_r(code) == str(raised.value)


def test_to_r_hands_over_a_fit():
    results = example.fit()
    handed = rbridge.to_r(results, "stop('not code')")
    assert list(handed.rclass) == ["qlpspline"]
    found = rbridge.run_r(
        """given <- `stop('not code')`
        list(coef(given), lack_of_fit(given, 99, seed = 3)$statistic,
             bootstrap_fit(given, 3, seed = 3)$params, confint(given, "eta", method = "profile"),
             generics::augment(given))"""
    )
    assert found[0] == results.params.to_dict()
    assert found[1]["gain"] == pytest.approx(results.lack_of_fit(99, seed=3).statistic)
    np.testing.assert_allclose(found[2], results.bootstrap(3, seed=3).params)
    np.testing.assert_allclose(found[3][0], results.profile("eta").interval, rtol=1e-3)
    np.testing.assert_allclose(found[4].iloc[:, :3], qp.datasets.lynx_hare())
    with pytest.raises(qp.InputTypeError, match="not a QLPSpline"):
        rbridge.to_r(results.model)


def test_to_r_keeps_a_python_function_and_a_time_zone(runs):
    ode = qp.ODE.from_function(lambda t, x, p: [-p[0] * x[0]], states=["x"], params=["k"])
    times = pd.date_range("2024-03-30 20:00", periods=12, freq="h", tz="Europe/Paris")
    results = qp.QLPSpline(ode, {"time": times, "x": runs["x"][:12].to_numpy()}, time_unit="h").fit()
    rbridge.to_r(results)
    found = rbridge.run_r(
        """ahead <- predict(fit, as.POSIXct("2024-03-31 12:00", "Europe/Paris"), forecast = TRUE)
        list(format(ahead$time, usetz = TRUE), ahead$x)"""
    )
    assert found == ["2024-03-31 12:00:00 CEST", results.forecast(["2024-03-31 12:00"])["x"].item()]


def test_files_pass_both_ways(runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = qp.QLPSpline(DECAY, runs, group="run").fit()
    results.save("python.json")
    code = 'save_fit(qlpspline(x ~ -k * x, runs, group = "run"), "r.json"); load_fit("python.json")$initial'
    np.testing.assert_array_equal(rbridge.run_r(code), results.initial)
    pd.testing.assert_frame_equal(qp.load("r.json").predict(), results.predict())


def test_every_argument_is_documented_in_r():
    ours = [*inspect.signature(qp.QLPSpline).parameters, *inspect.signature(qp.QLPSpline.fit).parameters]
    assert set(ours) - set(rbridge.run_r("names(formals(qlpspline::qlpspline))")) == {"ode", "self"}
