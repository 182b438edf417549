"""Units change nothing but the units of the answer, and the same call gives the same result."""

import numpy as np
import pandas as pd
import pytest

import qlpspline as qp
from qlpspline.api.facade import unwrap
from tests.fitting.systems import SYSTEMS

LOTKA_VOLTERRA = {"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"}


def fit_lynx_hare(data, **options):
    return qp.QLPSpline(qp.ODE(LOTKA_VOLTERRA), data, time="year", **options).fit()


def assert_same(results, expected, factors):
    assert results.converged
    assert (abs(results.params / factors - expected.params) / expected.bse).max() < 0.01
    np.testing.assert_allclose(results.bse / factors, expected.bse, rtol=2e-3)


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (3.15e7, 1.7e9), (1, -1900)])
def test_units_and_origin_of_time(unit, origin):
    data = qp.datasets.lynx_hare()
    assert_same(fit_lynx_hare(data.assign(year=data.year * unit + origin)), fit_lynx_hare(data), 1 / unit)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_units_of_an_observed_state_with_separate_noise(unit):
    data = qp.datasets.lynx_hare()
    results = fit_lynx_hare(data.assign(lynx=data.lynx * unit), noise="separate")
    expected = fit_lynx_hare(data, noise="separate")
    assert_same(results, expected, np.array([1, 1 / unit, 1, 1]))
    np.testing.assert_allclose(results.sigma, expected.sigma * [1, unit], rtol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_units_of_parameters_and_of_a_hidden_state(seed):
    system = SYSTEMS["infectives only"]
    data = system.data()
    a, b, s = 10.0 ** np.random.default_rng(seed).integers(-12, 12, 3)
    equations = {"S": f"-{a:g}*beta*S*I", "I": f"{a:g}*beta*{s:g}*S*I - {b:g}*gamma*I"}
    results, expected = qp.QLPSpline(qp.ODE(equations), data).fit(), system.model(data).fit()
    assert_same(results, expected, 1 / np.array([a, b]))
    assert results.initial["S"] * s == pytest.approx(expected.initial["S"], rel=1e-3)


def test_the_same_call_gives_the_same_bits_and_leaves_its_arguments_alone():
    system = SYSTEMS["tiny rates"]
    data, start = system.data(), {"delta": 7.0}
    copy, model = data.copy(), system.model(data)
    first, second = model.fit(start), model.fit(start)
    pd.testing.assert_series_equal(first.params, second.params, check_exact=True)
    pd.testing.assert_frame_equal(data, copy)
    assert start == {"delta": 7.0}


def test_a_function_gives_the_fit_of_the_text():
    def scalar_only(t, x, p):
        hare, lynx = float(x[0]), float(x[1])
        return [hare * (p[0] - p[1] * lynx), -lynx * (p[2] - p[3] * hare)]

    ode = qp.ODE.from_function(scalar_only, states=["hare", "lynx"], params=["beta", "zeta", "delta", "eta"])
    data = qp.datasets.lynx_hare()
    assert_same(qp.QLPSpline(ode, data, time="year").fit(), fit_lynx_hare(data), 1)


@pytest.mark.parametrize("d", [7, 8, 9, 16])
def test_any_number_of_states(d):
    """Some of NumPy's loops take other routes at a stride of eight."""
    times, rates = np.linspace(0, 2, 12), np.linspace(0.5, 2, d)
    ode = qp.ODE({f"x{j}": f"-k{j}*x{j}" for j in range(d)})
    data = {"time": times} | {f"x{j}": np.exp(-rate * times) for j, rate in enumerate(rates)}
    results = qp.QLPSpline(ode, data).fit()
    assert results.converged
    np.testing.assert_allclose(results.params, rates, rtol=1e-6)
    states = np.random.default_rng(0).random((40, d))
    by_rates = unwrap(ode).function.jet(np.zeros(40), states, list(rates), [])[..., d:-1]
    np.testing.assert_array_equal(np.einsum("ijj->ij", by_rates), 0 - states)


def test_a_function_that_cannot_be_read_needs_no_start_for_a_hidden_state():
    def scalar_only(t, x, p):
        infections = p[0] * float(x[0]) * float(x[1])
        return [-infections, infections - p[1] * float(x[1])]

    system = SYSTEMS["infectives only"]
    ode = qp.ODE.from_function(scalar_only, states=["S", "I"], params=["beta", "gamma"])
    assert_same(qp.QLPSpline(ode, system.data()).fit(), system.model(system.data()).fit(), 1)
