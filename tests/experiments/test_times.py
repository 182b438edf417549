"""Times that are estimated, and schedules."""

import math

import numpy as np
import pytest

import qlpspline as qp
from tests.experiments.closed import assert_least_squares, boluses, infusions, noisy, restarted


def across(truth, name, values):
    return [truth | {name: value} for value in values]


def test_a_lag():
    t = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 6, 9, 14, 20])

    def curve(up, out, wait):
        s = np.maximum(t - wait, 0)
        return 10 * up / (up - out) * (np.exp(-out * s) - np.exp(-up * s))

    truth = {"up": 0.9, "out": 0.12, "wait": 1.4}
    y, ode = (
        noisy(curve(**truth), 0.1),
        qp.ODE({"gut": "-up*gut*(t > wait)", "blood": "-dgut/dt - out*blood"}),
    )
    results = qp.QLPSpline(ode, {"time": t, "blood": y}, initial={"gut": 10, "blood": 0}).fit()
    assert_least_squares(results, curve, y, *across(truth, "wait", [0.7, 1.2, 1.7]))


T = np.linspace(0, 30, 41)
SWITCH = qp.ODE({"x": "-ifelse(t < change, early, late)*x"})


def two_rates(change, early, late, x0):
    return x0 * np.exp(-early * np.minimum(T, change) - late * np.maximum(T - change, 0))


@pytest.mark.parametrize("origin", [0, 1900])
def test_a_change_point_wherever_time_starts(origin, tmp_path):
    truth = {"change": 4.4, "early": 0.3, "late": 0.04, "x0": 50}
    y = noisy(two_rates(**truth), 0.4)
    results = qp.QLPSpline(SWITCH, {"time": T + origin, "x": y}).fit()

    def curve(change, **others):
        return two_rates(change - origin, **others)

    assert_least_squares(results, curve, y, *across(truth, "change", origin + np.array([4.2, 4.7])))
    results.save(tmp_path / "fit.json")
    again = qp.load(tmp_path / "fit.json")
    np.testing.assert_allclose(again.get_prediction().se_mean, results.get_prediction().se_mean, rtol=1e-6)
    low, high = again.profile("change").interval
    assert low < results.params["change"] < high < low + 6 * results.bse["change"]


def test_an_optimum_at_a_corner_converges_and_says_so():
    y = two_rates(4.5, 0.3, 0.04, 50) + noisy(0 * T, 0.05) - 1.5 * (T == 4.5)
    results = qp.QLPSpline(SWITCH, {"time": T, "x": y}).fit()
    assert results.converged and "corner" in results.notes[-1]
    held = qp.QLPSpline(SWITCH, {"time": T, "x": y}, fixed={"change": 4.5}).fit()
    assert results.params["change"] == pytest.approx(4.5, abs=0.05 * results.bse["change"])
    assert results.llf == pytest.approx(held.llf, abs=0.02)


def test_a_dose_at_an_unknown_time_in_a_dense_record():
    t = np.linspace(0, 50, 201)

    def curve(k, when, x0):
        return x0 * np.exp(-k * t) + boluses(t, [when], 5, k)

    truth = {"k": 0.3, "when": 31.1, "x0": 8}
    y = noisy(curve(**truth), 0.03)
    model = qp.QLPSpline(qp.ODE({"x": "-k*x"}), {"time": t, "x": y}, events=qp.Event("when", add={"x": 5}))
    assert_least_squares(model.fit(), curve, y, truth)
    with pytest.raises(qp.InputError, match=r"'when' is an estimated time.*compliance"):
        model.fit(compliance="ml")


def test_a_time_for_each_group():
    def curve(**p):
        return [two_rates(p[f"change[{g}]"], p["early"], p["late"], 50) for g in range(3)]

    truth = {"change[0]": 2.6, "change[1]": 7.1, "change[2]": 16.2, "early": 0.1, "late": -0.03}
    y = noisy(np.ravel(curve(**truth)), 0.3)
    data = {"time": np.tile(T, 3), "g": np.repeat(range(3), 41), "x": y}
    assert_least_squares(
        qp.QLPSpline(SWITCH, data, group="g", varying=["change"], initial={"x": 50}).fit(), curve, y, truth
    )


def test_a_pulse_of_unknown_start_and_length():
    def curve(k, on, span, D):
        return infusions(T, [on], D, span, k)

    truth = {"k": 0.2, "on": 11.6, "span": 5.3, "D": 10}
    y, events = noisy(curve(**truth), 0.05), qp.Event("on", add={"x": "D"}, duration="span")
    model = qp.QLPSpline(qp.ODE({"x": "-k*x"}), {"time": T, "x": y}, initial={"x": 0}, events=events)
    assert_least_squares(model.fit(), curve, y, truth)


@pytest.mark.parametrize("kind", ["linear", "step"])
def test_a_dead_time(kind):
    feed = qp.Input([0, 4, 9, 13, 21, 30], [0, 2, 0.5, 3, 0, 1], kind)

    def curve(gain, wait, tau):
        breaks = dict.fromkeys(feed.times[:-1] + wait, lambda x: x)
        return restarted(lambda t, y: (gain * feed(t - wait) - y) / tau, [0], T, breaks)[:, 0]

    truth = {"gain": 3, "wait": 2.6, "tau": 4}
    y, ode = noisy(curve(**truth), 0.03), qp.ODE({"y": "(gain*feed(t - wait) - y)/tau"}, inputs=["feed"])
    results = qp.QLPSpline(ode, {"time": T, "y": y}, inputs={"feed": feed}, initial={"y": 0}).fit()
    assert_least_squares(results, curve, y, truth, errors=kind == "linear")


def by_if(t, x, p):
    return [(p[1] if t % 10 < 0.3 else 0) - p[0] * x[0]]


def opaque(t, x, p):
    return [p[1] * (math.fmod(t, 10) < 0.3) - p[0] * x[0]]


@pytest.mark.parametrize(
    "rates", ["q*(t % 10 < 0.3) - k*x", "q*(t - 10*floor(t/10) < 0.3) - k*x", by_if, opaque]
)
def test_a_schedule_of_short_pulses(rates):
    t = np.linspace(1, 95, 18)

    def curve(k, q):
        return infusions(t, np.arange(0, 95, 10), 0.3 * q, 0.3, k)

    y = noisy(curve(0.04, 5), 0.1)
    ode = (
        qp.ODE.from_function(rates, states=["x"], params=["k", "q"])
        if callable(rates)
        else qp.ODE({"x": rates})
    )
    results = qp.QLPSpline(ode, {"time": t, "x": y}, domain=(0, None), initial={"x": 0}).fit()
    assert_least_squares(results, curve, y, {"k": 0.04, "q": 5})
    np.testing.assert_allclose(
        ode.simulate([0, *t], [0], {"k": 0.04, "q": 5})["x"][1:], curve(0.04, 5), rtol=1e-6
    )
