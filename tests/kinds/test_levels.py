"""Events that the states set off, and jumps of the right-hand side at a level, against closed forms."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import qlpspline as qp
from tests.kinds.oracles import (
    assert_like_least_squares,
    assert_posterior_is_normal,
    assert_serves,
    ball,
    noisy,
)

FALL, BOUNCE = qp.ODE({"h": "v", "v": "-g"}), qp.Event(when="h < 0", set={"v": "-e*v"})
DROPPED, TRUTH, TIMES = {"h": 10, "v": 0}, {"g": 9.81, "e": 0.8}, np.linspace(0, 7, 48)
FRICTION = qp.ODE({"x": "v", "v": "-k*x - f*sign(v)"})
LEAKY, FIRE = qp.ODE({"V": "(I - V)/m"}), qp.Event(when="V > top", set={"V": 3})


def sliding(times, k, f):
    """A block on a spring with dry friction, from rest at 2, and until it sticks."""
    x, start, found = 2.0, 0.0, np.empty(len(times))
    while start <= times.max():
        centre = np.sign(x) * f / k if abs(x) > f / k else x
        found = np.where(times >= start, centre + (x - centre) * np.cos(np.sqrt(k) * (times - start)), found)
        x, start = 2 * centre - x, start + np.pi / np.sqrt(k)
    return found


def spiking(times, drive, m, top):
    first, period = m * np.log(drive / (drive - top)), m * np.log((drive - 3) / (drive - top))
    later = drive - (drive - 3) * np.exp(-((times - first) % period) / m)
    return np.where(times <= first, drive * (1 - np.exp(-times / m)), later)


@cache
def bounces():
    return pd.DataFrame({"time": TIMES, "h": noisy(ball(TIMES, *TRUTH.values()), 0.1)})


@cache
def fitted():
    return qp.QLPSpline(FALL, bounces(), initial=DROPPED, events=BOUNCE).fit()


def test_simulate_has_the_closed_forms():
    np.testing.assert_allclose(
        FALL.simulate(TIMES, DROPPED, TRUTH, events=BOUNCE)["h"], ball(TIMES, 9.81, 0.8), atol=1e-7
    )
    np.testing.assert_allclose(
        FRICTION.simulate(TIMES, [2, 0], [9, 0.8])["x"], sliding(TIMES, 9, 0.8), atol=1e-7
    )


@pytest.mark.parametrize("test", ["h <= 0", "h == 0", "0 > h & v < 0", "!(h >= 0)", "sign(h) < 0"])
def test_other_ways_to_write_the_test(test):
    found = FALL.simulate(TIMES, DROPPED, TRUTH, events=qp.Event(when=test, set={"v": "-e*v", "h": 0}))
    np.testing.assert_allclose(found["h"], ball(TIMES, 9.81, 0.8), atol=1e-7)


def test_an_equality_holds_once_at_each_crossing():
    found = FALL.simulate(TIMES, DROPPED, TRUTH, events=qp.Event(when="h == 0", set={"v": "-e*v"}))
    np.testing.assert_allclose(found["h"], ball(TIMES, 9.81, 0.8), atol=1e-7)


def test_when_an_event_acts():
    ode, count = qp.ODE({"x": "1", "n": "0"}), {"n": 1}

    def acts(*events):
        return ode.simulate([0, 1, 2, 10], [0, 0], {}, events=list(events))["n"].tolist()

    assert acts(qp.Event(when="x > -1", add=count)) == [0, 0, 0, 0]
    assert acts(qp.Event(when="x % 3 > 1.5", add=count)) == [0, 0, 1, 3]
    assert acts(qp.Event(when="t >= 2", add=count)) == [0, 0, 0, 1]
    assert acts(qp.Event(0.5, add={"x": 50}), qp.Event(when="x > 20", add=count)) == [0, 1, 1, 1]
    assert acts(qp.Event(when="n > 0", add={"n": 10}), qp.Event(when="x > 1.5", add=count)) == [0, 0, 11, 11]


def test_a_bouncing_ball():
    assert not fitted().notes
    assert_like_least_squares(fitted(), ball, TRUTH, bounces(), [7.4, 8.6])
    assert "when h < 0" in fitted().summary().as_text()


def test_a_ball_from_an_unknown_height():
    results = qp.QLPSpline(FALL, bounces(), initial={"v": 0}, events=BOUNCE).fit()
    assert_like_least_squares(results, ball, TRUTH | {"h": 10.0}, bounces(), [8.6])


def test_everything_after_the_fit(tmp_path):
    assert_serves(fitted(), tmp_path / "fit.json", [8.6])
    assert fitted().model.loglike(fitted().params) == pytest.approx(fitted().llf, abs=0.01)


def test_the_posterior():
    assert_posterior_is_normal(fitted(), [3.0, 8.6])


def test_a_python_function_bounces_too():
    def falling(t, x, p):
        return [float(x[1]), -float(p[0])]

    ode = qp.ODE.from_function(falling, states=["h", "v"], params=["g"])
    results = qp.QLPSpline(ode, bounces(), initial=DROPPED, events=BOUNCE).fit(TRUTH)
    assert results.llf == pytest.approx(fitted().llf, abs=0.01)


def test_dry_friction():
    data = pd.DataFrame({"time": TIMES, "x": noisy(sliding(TIMES, 9, 0.8), 0.02)})
    results = qp.QLPSpline(FRICTION, data, initial={"x": 2, "v": 0}).fit()
    assert_like_least_squares(results, sliding, {"k": 9.0, "f": 0.8}, data, [7.7, 8.8])


@pytest.mark.parametrize("positive", [(), ["x"]])
def test_a_level_that_is_estimated(positive):
    def curve(times, r, h, limit):
        reached = np.log(limit) / r
        return np.exp(r * times - h * np.maximum(times - reached, 0))

    truth = {"r": 0.5, "h": 0.35, "limit": 4.1}
    data = pd.DataFrame({"time": TIMES, "x": noisy(curve(TIMES, *truth.values()), 0.03, seed=2)})
    results = qp.QLPSpline(
        qp.ODE({"x": "r*x - h*x*(x > limit)"}), data, initial={"x": 1}, positive=positive
    ).fit()
    assert_like_least_squares(results, curve, truth, data, [8.0])


def test_an_input_that_passes_an_estimated_level():
    def curve(times, g, c):
        return g * np.maximum(times - np.sqrt(c), 0)

    data = pd.DataFrame({"time": TIMES, "x": noisy(curve(TIMES, 2, 6.1), 0.05)})
    ode = qp.ODE({"x": "g*(u > c)"}, inputs=["u"])
    results = qp.QLPSpline(ode, data, initial={"x": 0}, inputs={"u": np.square}).fit()
    assert ((results.params - [2, 6.1]) / results.bse).abs().max() < 3
    np.testing.assert_allclose(results.fittedvalues["x"], curve(TIMES, *results.params), atol=1e-4)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_neuron_has_every_measurement_on_the_right_side_of_its_spikes(seed):
    times = np.linspace(0, 70, 141)
    truth = spiking(times, 25, 10, 20)
    data = {"time": times, "V": noisy(truth, 0.4, seed)}
    results = qp.QLPSpline(LEAKY, data, initial={"V": 0}, events=FIRE).fit(n_starts=1)
    assert results.converged and results.ssr < ((data["V"] - truth) ** 2).sum()
    np.testing.assert_allclose(results.fittedvalues["V"], spiking(times, *results.params), atol=0.01)


def test_a_thermostat_with_doses_and_totals():
    ode, times = (
        qp.ODE({"T": "P*on - 0.3*(T - 10)", "on": "0"}, define={"used": "total(on)"}),
        np.arange(61) / 6,
    )
    events = [qp.Event(when="T > high", set={"on": 0}), qp.Event(when="T < 19", set={"on": 1})]
    events.append(qp.Event([5.05, 7], add={"T": -3}))
    truth = ode.simulate(times, [15, 1], {"P": 5, "high": 21}, events=events, definitions=True)[["T", "used"]]
    options = {"initial": {"T": 15, "on": 1}, "events": events, "noise": {"T": 0.1, "used": 0.02}}
    results = qp.QLPSpline(ode, noisy(truth, [0.1, 0.02]).reset_index(), **options).fit(n_starts=1)
    assert results.converged and ((results.params - [5, 21]) / results.bse).abs().max() < 3
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=0.02)


def dropped(restitutions):
    times = TIMES[:30:2]
    curves = (noisy(ball(times, 9.81, e), 0.05, k) for k, e in enumerate(restitutions))
    return pd.concat(pd.DataFrame({"time": times, "h": h, "id": k}) for k, h in enumerate(curves))


def test_each_of_many_groups_bounces_at_its_own_times():
    restitutions = np.linspace(0.6, 0.9, 24)
    model = qp.QLPSpline(
        FALL, dropped(restitutions), initial=DROPPED, events=BOUNCE, group="id", varying=["e"]
    )
    results = model.fit(TRUTH, n_starts=1)
    assert results.converged
    np.testing.assert_allclose(results.group_params["e"], restitutions, atol=0.01)


def test_a_random_restitution():
    restitutions = np.array([0.7, 0.74, 0.77, 0.8, 0.86])
    model = qp.QLPSpline(
        FALL, dropped(restitutions), initial=DROPPED, events=BOUNCE, group="id", random=["e"]
    )
    results = model.fit(TRUTH, n_starts=1)
    assert results.converged
    assert results.random_sd["e"] == pytest.approx(np.log(restitutions).std(), rel=0.1)


@pytest.mark.parametrize("e", [0.02, 0.5, 0.9])
def test_events_without_end_are_named(e):
    end = np.sqrt(20 / 9.81) * (1 + e) / (1 - e)
    with pytest.raises(qp.InputError, match=f"events without end at time {int(end)}"):
        FALL.simulate([0, 40], DROPPED, {"g": 9.81, "e": e}, events=BOUNCE)


def test_a_forecast_ends_with_the_bounces():
    with pytest.warns(qp.QLPSplineWarning, match="events without end"):
        assert fitted().forecast([9.0, 20.0])["h"].isna().tolist() == [False, True]


def test_sticking_is_named():
    with pytest.raises(qp.InputError, match=r"sticks to a level at time 9\.42"):
        FRICTION.simulate([0, 30], [2, 0], [1, 0.3])
    data = pd.DataFrame({"time": TIMES, "x": noisy(sliding(TIMES, 9, 2.5), 0.02)})
    with pytest.warns(qp.QLPSplineWarning) as raised:
        results = qp.QLPSpline(FRICTION, data, initial={"x": 2, "v": 0}).fit()
    assert not results.converged and "sticks to a level" in str(raised[0].message)
    assert len(results.starts) <= 8


def test_a_ball_that_comes_to_rest_is_named():
    times = np.linspace(0, 7, 71)
    heights = np.append(ball(times[:57], 9.81, 0.6), np.zeros(14))
    with pytest.warns(qp.QLPSplineWarning) as raised:
        results = qp.QLPSpline(
            FALL, {"time": times, "h": noisy(heights, 0.1)}, initial=DROPPED, events=BOUNCE
        ).fit()
    assert not results.converged and "events without end" in str(raised[0].message)
    assert len(results.starts) <= 8


def test_an_event_that_never_acts_is_noted():
    events = [BOUNCE, qp.Event(when="h < 50", add={"v": 1})]
    with pytest.warns(qp.QLPSplineWarning, match="'h < 50' never acts"):
        qp.QLPSpline(FALL, bounces(), initial=DROPPED, events=events).fit(TRUTH)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "give its time, or in when"),
        ({"when": "h < 0", "time": 1}, "when cannot be combined with time"),
        ({"when": "h < 0", "duration": 1}, "when cannot be combined with a duration"),
        ({"when": "h < 0", "measured": "after"}, "when cannot be combined with measured"),
        ({"when": True}, "must be a test as text"),
        ({"when": "h - 1"}, "is no test"),
        ({"when": "g > 1"}, "can never turn true"),
        ({"time": 1, "measured": "during"}, "measured"),
        ({"time": 1, "measured": "after", "duration": 2}, "cannot be combined with a duration"),
    ],
)
def test_events_that_are_refused(given, message):
    with pytest.raises((qp.InputError, qp.InputTypeError), match=message):
        FALL.simulate(TIMES, DROPPED, TRUTH, events=qp.Event(add={"v": 1}, **given))


@pytest.mark.parametrize("to_fit", [{"compliance": "ml"}, {"compliance": 10.0}, {"method": "paper"}])
def test_refusals(to_fit):
    with pytest.raises(qp.InputError, match="cannot be combined with"):
        qp.QLPSpline(FALL, bounces(), events=BOUNCE).fit(**to_fit)


def test_a_measurement_may_see_an_event(tmp_path):
    decay, times = qp.ODE({"x": "-k*x"}), np.arange(13.0)
    events = [qp.Event([0, 6, 12, 14], add={"x": 10}, measured="after"), qp.Event(6, add={"x": 3})]

    def curve(times, k):
        seen = sum(10 * np.exp(-k * (times - at)) * (times >= at) for at in (0, 6, 12, 14))
        return seen + 3 * np.exp(-k * (times - 6)) * (times > 6)

    np.testing.assert_allclose(decay.simulate(times, [0], [0.3], events=events)["x"], curve(times, 0.3))
    data = pd.DataFrame({"time": times, "x": noisy(curve(times, 0.3), 0.2)})
    model = qp.QLPSpline(decay, data, initial={"x": 0}, events=events)
    assert_like_least_squares(results := model.fit(), curve, {"k": 0.3}, data, [13.0, 14.0, 20.0])
    assert results.initial["x"] == 0 and results.predict([0.0])["x"].item() == pytest.approx(10)
    assert_serves(results, tmp_path / "fit.json", [14.0])
    assert np.abs(model.fit(process_noise={"x": 0.1}).resid["x"]).max() < 1
    far = results.forecast([12.5, 1e5])["x"].iloc[0]
    assert far == pytest.approx(curve(12.5, *results.params), rel=1e-3)


def test_a_pde_has_definitions_and_events_that_are_seen():
    pde = qp.PDE({"c": "dxx(c)"}, space={"x": (0, 1)}, define={"twice": "k*c"})
    dose = qp.Event([0, 1], add={"c": 1}, measured="after")
    found = pde.simulate([0, 1], {"c": 0}, {"k": 2}, events=dose, at={"x": [0.5]}, definitions=True)
    np.testing.assert_allclose(found, [[1, 2], [2, 4]])
