"""Algorithm 1 as printed, and fits at a finite compliance."""

import numpy as np
import pytest
from scipy.optimize import curve_fit, minimize_scalar

import qlpspline as qp
from tests.fitting.systems import VAN_DER_POL, System, grid

LOTKA_VOLTERRA = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
FIRST_ORDER = qp.ODE({"x": "(a - 2*b*t)*x^2"})
PAPER_START = [0.547, 0.028, 0.843, 0.026]


def lynx_hare(**options):
    return qp.QLPSpline(LOTKA_VOLTERRA, qp.datasets.lynx_hare(), time="year", **options)


def closed_form(t, a, b, x0=1.0):
    return 1 / (1 / x0 - a * t + b * t**2)


def first_order_data(count=100):
    times = np.linspace(0, 2, count)
    return {"time": times, "x": closed_form(times, 1, 1) + np.random.default_rng(0).normal(0, 0.045, count)}


@pytest.mark.parametrize(
    ("start", "params", "errors", "precision"),
    [
        (1e-3, [0.619, 0.028, 0.971, 0.027], [0.0995, 0.00366, 0.204, 0.00506], 0.635),
        (1e3, [0.481, 0.025, 0.927, 0.028], [0.0331, 0.00156, 0.0688, 0.00197], 3.863**-2),
    ],
)
def test_table_6(start, params, errors, precision):
    results = lynx_hare(knots=200).fit(
        PAPER_START, method="paper", start_compliance=start, start_precision=0.01
    )
    assert results.converged
    np.testing.assert_allclose(results.params, params, rtol=0.02)
    np.testing.assert_allclose(results.bse, errors, rtol=0.04)
    np.testing.assert_allclose(results.precision, precision, rtol=0.02)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("options", [{}, {"method": "paper", "compliance": 1e8}, {"compliance": 1e8}])
def test_first_order_example_against_its_closed_form(known, options):
    data = first_order_data()
    expected, covariance = curve_fit(closed_form, data["time"], data["x"], [1, 1] if known else [1, 1, 1])
    errors = np.sqrt(np.diag(covariance))[:2]
    knots = 60 if "method" in options else None
    results = qp.QLPSpline(FIRST_ORDER, data, initial={"x": 1} if known else None, knots=knots).fit(**options)
    assert results.converged
    assert (abs(results.params - expected[:2]) / errors).max() < 0.02
    np.testing.assert_allclose(results.bse, errors, rtol=0.015)
    np.testing.assert_allclose(results.predict()["x"], closed_form(data["time"], *expected), atol=2e-4)


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("start_states", ["smooth", "constant", "frame"])
def test_every_start_of_the_curves_leads_to_the_fit_with_a_hidden_state(start_states, factor):
    system = System(VAN_DER_POL, {"theta": 1.0}, {"x1": 1.0, "x2": 1.5}, grid(10, 100), {"x1": 0.07})
    data = system.data()
    expected = system.model(data).fit()
    if start_states == "frame":
        start_states = expected.predict() * 1.2
    options = {"start_compliance": 1e2, "start_states": start_states}
    results = system.model(data, knots=150).fit([factor], method="paper", **options)
    assert results.converged
    assert abs(results.params - expected.params).max() < 0.3 * expected.bse.max()


def test_a_number_is_the_weight_of_the_penalty_in_the_users_units():
    """For x′ = k the curve is a broken line, and the criterion a small ridge regression."""
    times, gamma = np.array([0, 0.5, 2, 2.5, 4, 7, 8]), 3.0
    values = np.array([1, 2.5, 2, 4, 5, 4.5, 9])
    difference, gaps = np.diff(np.eye(7), axis=0), np.diff(times)

    def curve(k):
        penalty = gamma * difference.T @ (difference / gaps[:, None])
        return np.linalg.solve(np.eye(7) + penalty, values + gamma * k * difference.sum(0))

    k = minimize_scalar(lambda k: ((values - curve(k)) ** 2).sum(), tol=1e-12).x
    results = qp.QLPSpline(qp.ODE({"x": "k"}), {"time": times, "x": values}, noise=1).fit(compliance=gamma)
    assert results.params["k"] == pytest.approx(k, rel=1e-4)
    np.testing.assert_allclose(results.fittedvalues["x"], curve(k), rtol=1e-4)
    assert results.compliance["x"] == gamma


def test_the_reported_compliance_gives_the_same_fit_again():
    results = lynx_hare().fit()
    np.testing.assert_allclose(lynx_hare().fit(compliance=results.compliance).params, results.params)


@pytest.mark.parametrize("degree", [3, 5])
def test_given_knots_are_kept_and_reach_the_default_fit(degree):
    results, expected = lynx_hare(knots=120, degree=degree).fit(), lynx_hare().fit()
    assert results.converged
    assert results.history["fit", "intervals"].iloc[-1] == 121
    assert (abs(results.params - expected.params) / expected.bse).max() < 0.1


def forced_decay():
    """x is pushed by a force that the model lacks; y obeys its equation."""
    times, rng = np.linspace(0, 10, 80), np.random.default_rng(1)
    truth = qp.ODE({"x": "-0.3*x + 0.6*sin(2*t)", "y": "-0.2*y"}).simulate(times, [5, 4], [])
    return qp.ODE({"x": "-a*x", "y": "-b*y"}), (truth + rng.normal(0, 0.08, truth.shape)).reset_index()


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("rule", ["aic", "bic", "gcv", "cv"])
def test_a_criterion_finds_its_minimum(rule, method):
    _, data = forced_decay()
    model = qp.QLPSpline(qp.ODE({"x": "-a*x"}), data[["time", "x"]], knots=80, noise=0.08)
    results = model.fit(method=method, compliance=rule)
    assert results.converged
    assert 8 < results.edf < 50
    if rule in ("aic", "bic"):
        others = [model.fit(method=method, compliance=results.compliance * factor) for factor in (0.7, 1.4)]
        assert getattr(results, rule) < min(getattr(other, rule) for other in others)


@pytest.mark.parametrize(("rule", "method"), [("bic", "auto"), ("bic", "paper"), ("schall", "paper")])
def test_each_state_gets_its_own_compliance(rule, method):
    ode, data = forced_decay()
    options = {"start_compliance": 100} if method == "paper" else {}
    results = qp.QLPSpline(ode, data, knots=80).fit(
        method=method, compliance={"x": rule, "y": rule}, **options
    )
    assert results.converged
    assert results.compliance["y"] > 30 * results.compliance["x"]
    assert results.sigma["x"] == pytest.approx(0.08, rel=0.2)


def test_callback_and_history_show_the_same_iterations(capsys):
    seen = []
    results = lynx_hare(knots=100).fit(PAPER_START, method="paper", callback=seen.append, disp=True)
    assert len(capsys.readouterr().out.splitlines()) == len(seen) == results.n_iter
    np.testing.assert_array_equal([iteration.params for iteration in seen], results.history["params"])
    np.testing.assert_allclose(seen[-1].predict(), results.predict())


def test_the_papers_method_starts_from_a_given_zero():
    ode, times = qp.ODE({"x": "v", "v": "-k*x - c*v"}), np.linspace(0, 10, 60)
    curves = ode.simulate(times, [1, 0], {"k": 2, "c": 0})
    options = {"method": "paper", "start_states": curves, "start_precision": 1, "compliance": 1e4}
    results = qp.QLPSpline(ode, curves[["x"]], knots=100, noise=1).fit({"k": 2, "c": 0}, **options)
    assert results.history["fit", "ssr"].iloc[0] < 1e-6
