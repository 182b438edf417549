"""Delay equations, against the method of steps."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import qlpspline as qp
from tests.kinds.oracles import (
    assert_like_least_squares,
    assert_posterior_is_normal,
    assert_serves,
    by_steps,
    noisy,
)

HUTCHINSON = qp.ODE({"N": "r*N*(1 - N(t - tau)/K)"})
FEEDBACK = qp.ODE({"x": "-k*x(t - tau)"})
TIMES = np.linspace(0, 24, 61)
TRUTH = {"r": 0.8, "tau": 2.3, "K": 10.0}


def hutchinson(times, r, tau, capacity, first=2.0):
    return by_steps(lambda t, x, past: r * x * (1 - past[0] / capacity), times, [first], [tau])[:, 0]


def feedback(times, k, tau, before=1.0):
    return by_steps(lambda t, x, past: -k * past[0], times, [1.0], [tau], lambda t: np.array([before]))[:, 0]


@cache
def cycles():
    return pd.DataFrame({"time": TIMES, "N": noisy(hutchinson(TIMES, *TRUTH.values()), 0.5)})


@cache
def fitted():
    return qp.QLPSpline(HUTCHINSON, cycles(), initial={"N": 2}).fit()


def test_simulate_has_the_closed_form():
    found = FEEDBACK.simulate([0, 1, 2, 3], {"x": 1}, {"k": 1, "tau": 1})
    np.testing.assert_allclose(found["x"], [1, 0, -1 / 2, -1 / 6], atol=1e-8)
    none = FEEDBACK.simulate([0, 2], {"x": 1}, {"k": 1, "tau": 0})
    assert none["x"].iloc[1] == pytest.approx(np.exp(-2))


def test_simulate_with_two_delays_a_history_and_doses():
    ode = qp.ODE(
        {"x": "1/(1 + y(t - a)^2) - x(t)", "y": "made(t - a - 1) - y"}, define={"made": "x*cos(t)^2"}
    )
    given = {"history": {"x": "1 + t/5", "y": "past"}, "inputs": {"past": qp.Input([-2, 0], [3, 1])}}
    found = ode.simulate(TIMES, [0.5, 2], {"a": 1.3}, events=qp.Event(4, add={"x": 2}), **given)

    def rates(t, x, past):
        return [1 / (1 + past[0][1] ** 2) - x[0], past[1][0] * np.cos(t - 2.3) ** 2 - x[1]]

    expected = by_steps(
        rates, TIMES, [0.5, 2], [1.3, 2.3], lambda t: [1 + t / 5, 1 - t], {4.0: np.array([2, 0])}
    )
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_simulate_gives_definitions():
    ode = qp.ODE({"x": "-k*x"}, define={"twice": "c*x", "seen": "x(t - 1)", "lost": "total(k*x)"})
    found = ode.simulate([0, 0.5, 2], [1], {"k": 1, "c": 2}, history={"x": 7}, definitions=True)
    x = np.exp(-found.index.to_numpy())
    expected = {"x": x, "twice": 2 * x, "seen": [7, 7, np.exp(-1)], "lost": -np.diff(x, prepend=1)}
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected, found.index), atol=1e-8)


def test_an_estimated_delay():
    assert not fitted().notes
    assert_like_least_squares(fitted(), hutchinson, TRUTH, cycles(), [26.0, 31.0])


def test_everything_after_the_fit(tmp_path):
    assert_serves(fitted(), tmp_path / "fit.json", [26.0])
    assert fitted().model.loglike(fitted().params) == pytest.approx(fitted().llf, abs=0.01)
    slope, (r, tau, capacity) = fitted().predict([9.0], deriv=1)["N"].item(), fitted().params
    now, before = fitted().predict([9.0, 9.0 - tau])["N"]
    assert slope == pytest.approx(r * now * (1 - before / capacity), rel=0.01)


def test_the_posterior():
    assert_posterior_is_normal(fitted(), [12.0, 26.0])


@pytest.mark.parametrize("positive", [(), ["N"]])
def test_an_estimated_start_is_also_the_history(positive):
    results = qp.QLPSpline(HUTCHINSON, cycles(), positive=positive).fit()
    best = least_squares(
        lambda p: hutchinson(TIMES, *p) - cycles()["N"], [*TRUTH.values(), 2], diff_step=1e-6
    )
    assert np.abs((results.params - best.x[:3]) / results.bse).max() < 0.03
    if not positive:
        assert_like_least_squares(results, hutchinson, TRUTH | {"N": 2.0}, cycles(), [27.0])


def test_a_known_delay():
    results = qp.QLPSpline(HUTCHINSON, cycles(), initial={"N": 2}, fixed={"tau": 2.3}).fit()
    curve = lambda times, r, capacity: hutchinson(times, r, 2.3, capacity)  # noqa: E731
    assert_like_least_squares(results, curve, {"r": 0.8, "K": 10.0}, cycles(), [30.0])


def test_a_history_that_differs_from_the_start():
    truth, times = {"k": 0.8, "tau": 1.45, "h": 3.0}, np.linspace(0, 12, 41)
    data = pd.DataFrame({"time": times, "x": noisy(feedback(times, *truth.values()), 0.05)})
    results = qp.QLPSpline(FEEDBACK, data, initial={"x": 1}, history={"x": "h"}).fit()
    assert_like_least_squares(results, feedback, truth, data, [14.0])
    assert "x = h" in results.summary().as_text()


def test_a_delay_shorter_than_a_knot_interval():
    truth, times = {"k": 2.0, "tau": 0.12}, np.linspace(0, 3, 61)
    data = pd.DataFrame({"time": times, "x": noisy(feedback(times, *truth.values()), 0.003)})
    assert_like_least_squares(
        qp.QLPSpline(FEEDBACK, data, initial={"x": 1}).fit(), feedback, truth, data, [3.2]
    )


def test_a_dose_comes_back_in_a_hidden_state():
    def curve(times, a, tau, c):
        def rates(t, x, past):
            return [-0.4 * x[0], a * past[0][0] - c * x[1]]

        return by_steps(rates, times, [0, 0], [tau], doses={0.0: np.array([4, 0]), 11.0: np.array([4, 0])})[
            :, 1
        ]

    truth, ode = {"a": 1.0, "tau": 3.4, "c": 0.2}, qp.ODE({"x": "-0.4*x", "y": "a*x(t - tau) - c*y"})
    data = pd.DataFrame({"time": TIMES, "y": noisy(curve(TIMES, *truth.values()), 0.1)})
    results = qp.QLPSpline(ode, data, initial={"x": 0, "y": 0}, events=qp.Event([0, 11], add={"x": 4})).fit()
    assert_like_least_squares(results, curve, truth, data, [28.0])


@pytest.mark.parametrize("start", [None, {"tau": 12.5}, {"r": 0.1, "K": 50, "tau": 0.2}])
def test_the_search_finds_the_delay_from_anywhere(start):
    results = qp.QLPSpline(HUTCHINSON, cycles(), initial={"N": 2}).fit(start)
    assert results.llf == pytest.approx(fitted().llf, abs=0.01)


def test_few_measurements_of_one_of_two_states():
    ode, times = qp.ODE({"m": "1/(1 + (p(t - tau)/p0)^5) - mu*m", "p": "m - mu*p"}), np.linspace(0, 720, 37)
    truth = {"tau": 22.0, "p0": 128.0, "mu": 0.025}
    model = qp.QLPSpline(ode, noisy(ode.simulate(times, [3, 100], truth)["m"], 0.4).reset_index())
    assert model.fit().llf == pytest.approx(model.fit(truth, n_starts=1).llf, abs=0.01)


def test_two_delays():
    ode, times = qp.ODE({"x": "a/(1 + y(t - u)^2) - x/2", "y": "x(t - v) - 0.6*y"}), np.linspace(0, 40, 81)
    curves = by_steps(
        lambda t, x, p: [3 / (1 + p[0][1] ** 2) - x[0] / 2, p[1][0] - 0.6 * x[1]], times, [1, 0.5], [2, 4.5]
    )
    data = pd.DataFrame(noisy(curves, 0.05), columns=["x", "y"]).assign(time=times)
    results = qp.QLPSpline(ode, data, initial={"x": 1, "y": 0.5}).fit()
    assert results.converged and ((results.params - [3, 2, 4.5]) / results.bse).abs().max() < 3


def grouped(delays, sigma=0.03):
    times = np.linspace(0, 8, 21)
    curves = (noisy(feedback(times, 0.8, delay), sigma, k) for k, delay in enumerate(delays))
    return pd.concat(
        pd.DataFrame({"time": times, "x": x, "id": k, "age": delays[k]}) for k, x in enumerate(curves)
    )


def test_each_group_has_its_own_delay():
    data = grouped([0.9, 1.6])
    joint = qp.QLPSpline(FEEDBACK, data, initial={"x": 1}, group="id", varying=["k", "tau"], noise=0.03).fit()
    alone = [
        qp.QLPSpline(FEEDBACK, part, initial={"x": 1}, noise=0.03).fit() for _, part in data.groupby("id")
    ]
    assert joint.llf == pytest.approx(sum(each.llf for each in alone), abs=0.01)
    np.testing.assert_allclose(joint.forecast([10], group=1), alone[1].forecast([10]), atol=2e-3)


def test_a_delay_in_a_constant_of_each_of_many_groups():
    ode, ages = qp.ODE({"x": "-k*x(t - c*age)"}, inputs=["age"]), np.linspace(0.7, 1.7, 25)
    results = qp.QLPSpline(ode, grouped(ages), initial={"x": 1}, group="id").fit()
    assert results.converged and ((results.params - [0.8, 1]) / results.bse).abs().max() < 3
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=0.02)


def test_a_random_delay():
    delays = 1.2 * np.exp(np.random.default_rng(3).normal(0, 0.15, 8))
    results = qp.QLPSpline(
        FEEDBACK, grouped(delays, 0.01), initial={"x": 1}, group="id", random=["tau"]
    ).fit()
    assert results.converged
    np.testing.assert_allclose(results.group_params["tau"], delays, atol=0.02)
    assert results.random_sd["tau"] == pytest.approx(np.log(delays).std(), rel=0.05)


def test_counts_that_are_reported_late():
    ode, days = qp.ODE({"S": "-new", "I": "new - I/4"}, define={"new": "b*S*I/5000"}), np.arange(41.0)

    def means(b, lag):
        def rates(t, x, past):
            return [-(new := b * x[0] * x[1] / 5000), new - x[1] / 4, b * past[0][0] * past[0][1] / 5000]

        return np.diff(by_steps(rates, days, [4990, 10, 0], [lag])[:, 2])

    data = {"time": days[1:], "cases": np.random.default_rng(0).poisson(means(0.6, 3.3))}
    options = {"observe": {"cases": "total(new(t - lag))"}, "family": "poisson", "domain": (0, None)}
    results = qp.QLPSpline(ode, data, initial={"S": 4990, "I": 10}, **options).fit()
    assert results.converged and ((results.params - [0.6, 3.3]) / results.bse).abs().max() < 3
    np.testing.assert_allclose(results.fittedvalues["cases"], means(*results.params), rtol=2e-3)


def test_a_steady_state_is_its_own_history():
    ode, times = qp.ODE({"x": "u - k*x(t - tau)"}, inputs=["u"]), np.linspace(0, 12, 41)

    def curve(times, k, tau):
        return by_steps(lambda t, x, past: 2 - k * past[0], times, [1 / k], [tau])[:, 0]

    data = pd.DataFrame({"time": times, "x": noisy(curve(times, 0.7, 1.4), 0.05)})
    results = qp.QLPSpline(ode, data, initial=qp.SteadyState({"u": 1}), inputs={"u": 2}).fit()
    assert_like_least_squares(results, curve, {"k": 0.7, "tau": 1.4}, data, [13.0])


def test_an_unknown_function_of_an_earlier_state():
    ode = qp.ODE({"N": "N*growth(N(t - tau))"}, inputs=["growth"])
    results = qp.QLPSpline(ode, cycles(), initial={"N": 2}, inputs={"growth": qp.Smooth()}).fit()
    assert results.converged and abs(results.params["tau"] - 2.3) < 3 * results.bse["tau"]
    band = results.smooth("growth", [3.0, 15.0])
    assert (np.abs(band["estimate"] - 0.8 * (1 - band.index / 10)) < 3 * band["se"]).all()


def test_the_test_of_the_equations_finds_a_wrong_delay():
    wrong = qp.QLPSpline(HUTCHINSON, cycles(), initial={"N": 2}, fixed={"tau": 2.2}).fit(n_starts=1)
    assert wrong.lack_of_fit(199, seed=0).pvalue < 0.01 < fitted().lack_of_fit(199, seed=0).pvalue


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x(t + 1)", "negative"),
        ("x(t + tau)", "negative"),
        ("x(t - x)", "depends on a state"),
        ("x(t - a*x(t - 1))", "depends on a state"),
        ("x(t/2)", "changes in time"),
        ("x(t - sin(t))", "changes in time"),
        ("x(1 - x)", r"To multiply, write x\*"),
    ],
)
def test_delays_that_are_refused_as_written(text, message):
    with pytest.raises(qp.InputError, match=message):
        qp.ODE({"x": text})


PAST = {"history": {"N": "past"}, "inputs": {"past": qp.Input([-2, 0], [1, 2])}}


@pytest.mark.parametrize(
    ("options", "to_fit", "message"),
    [
        ({"fixed": {"tau": -1}}, {}, "delay of N is -1"),
        ({}, {"start_params": {"tau": -1}}, "delay of N is -1"),
        ({"bounds": {"tau": (-3, -1)}}, {}, "below zero"),
        (PAST | {"fixed": {"tau": 2.3}}, {}, "does not reach far enough back"),
        (PAST | {"bounds": {"tau": (1, 5)}}, {}, "does not reach far enough back"),
        (PAST, {"start_params": {"tau": 3}}, "does not reach far enough back"),
        ({"history": {"N": "2*N"}}, {}, "uses a state"),
        ({"history": {"M": 1}}, {}, "'M'"),
        ({"observe": {"N": "N(t - 1)"}}, {}, "observe cannot be combined with a delay"),
        ({"events": qp.Event(3, add={"N": "N(t - 1)"})}, {}, "cannot be combined with a delay"),
        ({"events": qp.Event(when="N > 9", set={"N": 1})}, {}, "delay cannot be combined with an event"),
        ({"knots": 20}, {}, "knots cannot be combined with a delay"),
        ({}, {"method": "paper"}, "cannot be combined with a delay"),
        ({}, {"compliance": "ml"}, 'delay cannot be combined with compliance="ml"'),
        ({}, {"compliance": 100}, "delay cannot be combined with a finite compliance"),
    ],
)
def test_refusals(options, to_fit, message):
    with pytest.raises(qp.InputError, match=message):
        qp.QLPSpline(HUTCHINSON, cycles(), **options).fit(**to_fit)


def test_other_refusals():
    with pytest.raises(qp.InputError, match="nothing reads x at an earlier time"):
        qp.ODE({"x": "-x"}).simulate([0, 1], [1], {}, history={"x": 2})
    with pytest.raises(qp.InputError, match="changes in time"):
        qp.ODE({"x": "-x(t - u)"}, inputs=["u"]).simulate([0, 1], [1], {}, {"u": qp.Input([0, 1], [1, 2])})
    with pytest.raises(qp.InputError, match="forward in time"):
        FEEDBACK.simulate([1, 0], [1], [1, 1])
    with pytest.raises(qp.InputError, match="PDE cannot be combined with a delay"):
        qp.PDE({"c": "dxx(c) - c(t - 1)"}, space={"x": (0, 1)})


def test_a_delay_that_its_history_stops_short_says_so():
    with pytest.warns(qp.QLPSplineWarning, match="history"):
        results = qp.QLPSpline(HUTCHINSON, cycles(), initial={"N": 2}, **PAST).fit(n_starts=1)
    assert results.params["tau"] == pytest.approx(2)
