"""Maps, against their own iteration and the Kalman filter."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import qlpspline as qp
from tests.kinds.oracles import assert_like_least_squares, assert_posterior_is_normal, assert_serves, noisy

STOCK, YEARS = qp.Map({"N": "N + r*N*(1 - N/K)"}), np.arange(30.0)
TRUTH = {"r": 0.4, "K": 100.0}


def stock(times, r, capacity, first=5.0):
    found = [first]
    while len(found) <= max(times):
        found.append(found[-1] + r * found[-1] * (1 - found[-1] / capacity))
    return np.array(found)[np.asarray(times, dtype=int)]


@cache
def counted():
    times = np.delete(YEARS, [4, 5, 17])
    return pd.DataFrame({"time": times, "N": noisy(stock(times, *TRUTH.values()), 1.5)})


@cache
def fitted():
    return qp.QLPSpline(STOCK, counted(), initial={"N": 5}).fit()


def test_simulate_reads_the_states_inputs_and_time_of_the_step_before():
    rule = qp.Map({"x": "y", "y": "x + u + (t >= 0.3)"}, step=0.1, inputs=["u"], define={"sum": "total(y)"})
    given = {"u": qp.Input([0, 0.1 * 6], [0, 10], "step")}, qp.Event(0.2, add={"x": 100})
    found, x, y, expected = (
        rule.simulate(np.arange(9) / 10, [1, 2], {}, *given, definitions=True),
        1,
        2,
        [[1, 2, 0]],
    )
    for k in range(8):
        x, y = y, x + 100 * (k == 2) + 10 * (k >= 6) + (k >= 3)
        expected.append([x, y, x])
    np.testing.assert_array_equal(found, expected)


def test_an_exact_map():
    assert not fitted().notes
    assert_like_least_squares(fitted(), stock, TRUTH, counted(), [30.0, 34.0])
    assert_like_least_squares(
        qp.QLPSpline(STOCK, counted()).fit(), stock, TRUTH | {"N": 5.0}, counted(), [31.0]
    )


def test_everything_after_the_fit(tmp_path):
    assert_serves(fitted(), tmp_path / "fit.json", [33.0])
    assert fitted().model.loglike(fitted().params) == pytest.approx(fitted().llf)
    assert_posterior_is_normal(fitted(), [10.0, 33.0])
    assert repr(STOCK) == "Map({'N': 'N + r*N*(1 - N/K)'}, step=1, params=['r', 'K'])"


def filtered(y, a, b, drift, sigma, ahead=0):
    """The Kalman filter of x → a·x + b from x = 3: the log-likelihood, and the last mean and variance."""
    mean, variance, total = 3.0, 0.0, 0.0
    for k, value in enumerate(np.append(y, [np.nan] * ahead)):
        if k:
            mean, variance = a * mean + b, a * a * variance + drift**2
        if np.isfinite(value):
            total += stats.norm.logpdf(value, mean, np.sqrt(variance + sigma**2))
            gain = variance / (variance + sigma**2)
            mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    return total, mean, variance


@cache
def wandering():
    rng, x = np.random.default_rng(1), [3.0]
    for _ in range(119):
        x.append(0.85 * x[-1] + 1 + rng.normal(0, 0.5))
    return np.where(np.arange(120) % 7 == 3, np.nan, x + rng.normal(0, 0.4, 120))


@pytest.mark.parametrize("step", [1, 0.25, 7])
def test_process_noise_is_the_kalman_filter(step):
    y, rule = wandering(), qp.Map({"x": "a*x + b"}, step=step)
    results = qp.QLPSpline(rule, {"time": step * np.arange(120), "x": y}, initial={"x": 3}).fit(
        compliance="ml"
    )
    best = optimize.minimize(lambda p: -filtered(y, *p)[0], [0.85, 1, 0.5, 0.4])
    hessian = approx_hess(best.x, lambda p: -filtered(y, *p)[0])
    assert results.converged and results.llf == pytest.approx(-best.fun, abs=1e-3)
    found = [*results.params, results.process_noise["x"], results.sigma["x"]]
    np.testing.assert_allclose(found, best.x, rtol=0.01)
    np.testing.assert_allclose(results.bse, np.sqrt(np.linalg.inv(hessian).diagonal()[:2]), rtol=0.03)


def test_forecasts_and_new_data_gather_the_noise_of_each_step():
    y, rule = wandering(), qp.Map({"x": "0.85*x + 1"}, step=0.5)
    model = qp.QLPSpline(rule, {"time": np.arange(120) / 2, "x": y}, initial={"x": 3}, noise=0.4)
    results = model.fit(process_noise={"x": 0.5})
    total, mean, variance = filtered(y, 0.85, 1, 0.5, 0.4, ahead=3)
    band = results.get_forecast([61.0]).summary_frame().iloc[0]
    assert (results.llf, band["mean"], band["mean_se"]) == pytest.approx((total, mean, np.sqrt(variance)))
    new = results.simulate(60, seed=0).iloc[30:]
    assert np.nanstd(new) == pytest.approx(np.sqrt(0.25 / (1 - 0.85**2) + 0.16), rel=0.06)


@pytest.mark.parametrize("family", ["poisson", "negbinomial", "t"])
@pytest.mark.parametrize("compliance", ["schall", "ml"])
def test_every_family(family, compliance):
    rng, n = np.random.default_rng(2), [20.0]
    for _ in range(59):
        n.append(n[-1] * np.exp(0.4 * (1 - n[-1] / 400) + rng.normal(0, 0.15) * (compliance == "ml")))
    y = rng.negative_binomial(60, 60 / (60 + np.array(n))) if family == "negbinomial" else rng.poisson(n)
    model = qp.QLPSpline(
        qp.Map({"N": "N*exp(r*(1 - N/K))"}), {"time": range(60), "N": y}, family=family, positive=["N"]
    )
    results = model.fit(compliance=compliance)
    assert results.converged
    assert ((results.params[:2] - [0.4, 400]) / results.bse[:2]).abs().max() < 3
    if family != "negbinomial":  # whose own excess can stand in for the drift
        assert results.process_noise["N"] == pytest.approx(0.15 * (compliance == "ml"), abs=0.06)


def test_a_chaotic_map_is_fitted_from_the_data():
    henon = qp.Map({"x": "1 - a*x^2 + y", "y": "b*x"})
    truth = henon.simulate(range(150), [0.1, 0.1], [1.4, 0.3])["x"]
    results = qp.QLPSpline(henon, noisy(truth, 0.02).reset_index()).fit()
    assert results.converged and "chaotic" in results.notes[0]
    np.testing.assert_allclose(results.params, [1.4, 0.3], atol=0.01)
    (x, y), (a, b) = results.predict(range(150)).to_numpy().T, results.params
    np.testing.assert_allclose([x[1:], y[1:]], [1 - a * x[:-1] ** 2 + y[:-1], b * x[:-1]], atol=1e-4)
    assert np.std(x - truth) < 0.02


def test_groups_with_harvests_and_dates():
    rule = qp.Map({"N": "N + r*N*(1 - N/100)"}, step=7)
    harvest, days = (
        qp.Event("2024-03-11", set={"N": "N*(1 - h)"}),
        pd.date_range("2024-01-01", periods=20, freq="7D"),
    )
    rates, parts = 0.5 * np.exp(np.random.default_rng(0).normal(0, 0.2, 8)), []
    for k, r in enumerate(rates):
        before = stock(range(11), r, 100)
        curve = np.append(before, stock(range(1, 10), r, 100, 0.4 * before[-1]))
        parts.append(pd.DataFrame({"time": days, "N": noisy(curve, 0.5, k), "id": k}))
    options = {"time_unit": "D", "initial": {"N": 5}, "events": harvest, "group": "id"}
    for kind in ("varying", "random"):
        results = qp.QLPSpline(rule, pd.concat(parts), **options, **{kind: ["r"]}).fit()
        assert results.converged and results.params["h"] == pytest.approx(0.6, abs=0.01)
        np.testing.assert_allclose(results.group_params["r"], rates, rtol=0.02)
    assert np.ptp(results.get_forecast(days[-1] + pd.Timedelta("7D"), subject="new").se_mean.to_numpy()) < 5


def test_an_unknown_function():
    rule = qp.Map({"N": "N + N*growth(N)"}, inputs=["growth"])
    data = {"time": YEARS, "N": noisy(stock(YEARS, 0.4, 100), 1.5, seed=1)}
    results = qp.QLPSpline(rule, data, initial={"N": 5}, inputs={"growth": qp.Smooth()}).fit()
    band = results.smooth("growth", [20.0, 80.0])
    assert (
        results.converged and (np.abs(band["estimate"] - 0.4 * (1 - band.index / 100)) < 3 * band["se"]).all()
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: STOCK.simulate([0, 1, 2.5], [5], TRUTH),
        lambda: STOCK.simulate([0, 3], [5], TRUTH, events=qp.Event(1.5, add={"N": 1})),
        lambda: qp.QLPSpline(STOCK, counted().assign(time=lambda d: d["time"] * 1.01)),
        lambda: qp.QLPSpline(STOCK, counted(), domain=(-0.5, None)),
        lambda: qp.QLPSpline(STOCK, counted(), domain=(None, 30.5)),
        lambda: qp.QLPSpline(STOCK, counted(), events=qp.Event(3.2, add={"N": 1})),
        lambda: fitted().predict([2.5]),
        lambda: fitted().get_prediction([2.5]),
        lambda: fitted().forecast([31.5]),
        lambda: fitted().get_forecast([31.5]),
    ],
)
def test_a_time_between_steps_is_an_error(call):
    with pytest.raises(qp.InputError, match="not a whole number of steps"):
        call()


@pytest.mark.parametrize(
    ("options", "to_fit"),
    [
        ({"knots": 5}, {}),
        ({"degree": 3}, {}),
        ({"initial": qp.SteadyState()}, {}),
        ({"events": qp.Event("at", add={"N": 1})}, {}),
        ({"events": qp.Event(2, add={"N": 1}, duration=1)}, {}),
        ({"events": qp.Event(2, add={"N": 1}, measured="after")}, {}),
        ({"events": qp.Event(when="N > 50", add={"N": 1})}, {}),
        ({"conditions": [qp.Condition("N", 3, 0, deriv=1)]}, {}),
        ({}, {"method": "paper"}),
        ({}, {"compliance": 10.0}),
    ],
)
def test_refusals(options, to_fit):
    with pytest.raises(qp.InputError, match="A Map cannot be combined with"):
        qp.QLPSpline(STOCK, counted(), **options).fit(**to_fit)


def test_other_refusals():
    with pytest.raises(qp.InputError, match="Map cannot be combined with a delay"):
        qp.Map({"x": "x(t - 1)"})
    with pytest.raises(qp.InputError, match="step"):
        qp.Map({"x": "x"}, step=0)
    with pytest.raises(qp.InputError, match="Map cannot be combined with deriv"):
        fitted().predict(deriv=1)
    with pytest.raises(qp.InputError, match="next value of 'x' is not finite at time 1"):
        qp.Map({"x": "sqrt(x) - 2"}).simulate([0, 5], [1], {})
