"""Simulations, forecasts and the log-likelihood agree on the solution, and on whether there is one."""

import numpy as np
import pytest
from scipy.integrate import quad

import qlpspline as qp

T = np.linspace(0, 10, 21)
PULSED = qp.ODE({"x": "k*(1 - x) + 20*exp(-((t - 50)/0.5)^2)"})


def pulsed(t, k, x0):
    return (
        1
        + (x0 - 1) * np.exp(-k * t)
        + quad(lambda s: 20 * np.exp(-k * (t - s) - 4 * (s - 50) ** 2), 45, 55)[0]
    )


@pytest.fixture(scope="module")
def results():
    values = 1 + 2 * np.exp(-0.5 * T) + np.random.default_rng(0).normal(0, 0.02, len(T))
    return qp.QLPSpline(PULSED, {"time": T, "x": values}).fit()


def test_a_forecast_meets_a_late_pulse(results):
    expected = pulsed(55, results.params["k"], results.initial["x"])
    assert results.forecast([55])["x"].item() == pytest.approx(expected, rel=1e-5)
    assert results.get_forecast([55]).predicted_mean["x"].item() == pytest.approx(expected, rel=1e-4)


def test_a_posterior_meets_a_late_pulse(results):
    bands = results.sample(1000, seed=0, n_jobs=1, progress=False).get_forecast([55])
    assert bands.predicted_mean["x"].item() == pytest.approx(results.forecast([55])["x"].item(), rel=0.02)


def test_the_likelihood_meets_a_pulse_between_two_measurements():
    data = {"time": [0, 10, 55], "x": [3, 1 + 2 * np.exp(-5), pulsed(55, 0.5, 3)]}
    model = qp.QLPSpline(PULSED, data, initial={"x": 3}, noise=1.0)
    assert model.loglike({"k": 0.5}) == pytest.approx(-1.5 * np.log(2 * np.pi), abs=1e-8)


@pytest.mark.parametrize("centre", [30, 50, 57])
def test_a_pulse_whose_tail_underflows(centre):
    found = qp.ODE({"x": f"-0.1*x + exp(-(t - {centre})^2)"}).simulate([0, 70], {"x": 0}, {})
    assert found["x"].iloc[-1] == pytest.approx(
        np.sqrt(np.pi) * np.exp(0.0025 - 0.1 * (70 - centre)), rel=1e-7
    )


def test_there_is_no_likelihood_where_there_is_no_solution():
    ode = qp.ODE({"x": "-k*sqrt(x) - 1"})
    with pytest.raises(qp.InputError, match="not finite"):
        ode.simulate(T, {"x": 4}, {"k": 1})
    assert qp.QLPSpline(ode, {"time": T, "x": 4 - 0.3 * T}, initial={"x": 4}).loglike({"k": 1}) == -np.inf


def test_a_state_that_comes_to_rest_at_zero_has_a_likelihood():
    data = {"time": T, "x": np.maximum(2 - T / 2, 0) ** 2}
    model = qp.QLPSpline(qp.ODE({"x": "-k*sqrt(x)"}), data, initial={"x": 4}, noise=1.0)
    assert model.loglike({"k": 1}) == pytest.approx(-len(T) / 2 * np.log(2 * np.pi), abs=1e-6)
