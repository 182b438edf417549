"""Doses, infusions, harvests and resets."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlpspline as qp
from tests.experiments.closed import assert_least_squares, boluses, infusions, noisy, restarted

DECAY = qp.ODE({"x": "-k*x"})
TIMES = np.linspace(0, 24, 25)
AT = [0.0, 6.0, 12.5]


def dosed(events=None, **options):
    data = {"time": TIMES, "x": noisy(boluses(TIMES, AT, 10, 0.2), 0.2)}
    return qp.QLPSpline(
        DECAY, data, initial={"x": 0}, events=events or qp.Event(AT, add={"x": "D"}), **options
    ), data["x"]


def test_a_schedule_with_an_estimated_amount():
    model, y = dosed()
    results = model.fit()
    assert_least_squares(results, lambda k, D: boluses(TIMES, AT, D, k), y, {"k": 0.2, "D": 10})
    before, after = results.predict([6.0, 6.0 + 1e-9])["x"]
    assert after - before == pytest.approx(results.params["D"], rel=1e-6)


@pytest.mark.parametrize("duration", [1.5, 8.0])
def test_infusions_that_may_overlap(duration):
    y = noisy(infusions(TIMES, AT, 10, duration, 0.2), 0.1)
    model = qp.QLPSpline(
        DECAY,
        {"time": TIMES, "x": y},
        initial={"x": 0},
        events=[qp.Event(AT, add={"x": "D"}, duration=duration)],
    )
    assert_least_squares(
        model.fit(), lambda k, D: infusions(TIMES, AT, D, duration, k), y, {"k": 0.2, "D": 10}
    )


@pytest.mark.parametrize("positive", [(), ["n"]])
def test_a_harvest_and_a_reset(positive):
    def curve(r, K, h, n0):
        discontinuities = {8.0: lambda n: (1 - h) * n, 16.5: lambda n: [5.0]}
        return restarted(lambda t, n: r * n * (1 - n / K), [n0], TIMES, discontinuities)[:, 0]

    truth = {"r": 0.6, "K": 100, "h": 0.7, "n0": 4}
    y, events = noisy(curve(**truth), 1), [qp.Event(8, add={"n": "-h*n"}), qp.Event(16.5, set={"n": 5})]
    model = qp.QLPSpline(
        qp.ODE({"n": "r*n*(1 - n/K)"}), {"time": TIMES, "n": y}, events=events, positive=positive
    )
    assert_least_squares(model.fit(), curve, y, truth)


def test_a_table_of_doses_by_group_on_dates():
    start, day = pd.Timestamp("2024-03-01"), pd.Timedelta(1, "D")
    doses = pd.DataFrame(
        {"id": ["b", "a", "a"], "time": start + day * np.array([2, 0, 7.5]), "x": [20, 10, 5]}
    )
    doses["duration"] = day * np.array([3, 0, 0])

    def curve(k):
        return [boluses(TIMES, [0, 7.5], np.array([10, 5]), k), infusions(TIMES, [2], 20, 3, k)]

    y = noisy(np.ravel(curve(0.2)), 0.2)
    data = pd.DataFrame({"id": np.repeat(["a", "b"], 25), "time": start + day * np.tile(TIMES, 2), "x": y})
    kept = doses.copy()
    model = qp.QLPSpline(DECAY, data, group="id", time_unit="D", initial={"x": 0}, events=doses)
    assert_least_squares(model.fit(), curve, y, {"k": 0.2})
    pd.testing.assert_frame_equal(doses, kept)
    with pytest.raises(qp.InputError, match="unknown group 'c'"):
        qp.QLPSpline(DECAY, data, group="id", time_unit="D", events=doses.assign(id=["a", "b", "c"]))


def test_times_and_amounts_from_columns_that_are_constant_in_a_group():
    def curve(k, F):
        return [boluses(TIMES, [at], F * amount, k) for at, amount in ((2.5, 10), (7, 30))]

    y = noisy(np.ravel(curve(0.2, 0.8)), 0.2)
    data = {
        "id": np.repeat([1, 2], 25),
        "time": np.tile(TIMES, 2),
        "x": y,
        "at": np.repeat([2.5, 7], 25),
        "mg": np.repeat([10, 30], 25),
    }
    model = qp.QLPSpline(DECAY, data, group="id", initial={"x": 0}, events=qp.Event("at", add={"x": "F*mg"}))
    assert_least_squares(model.fit(), curve, y, {"k": 0.2, "F": 1})


def test_a_function_that_can_only_be_called_takes_events():
    ode = qp.ODE.from_function(lambda t, x, p: [-float(p[0]) * x[0]], states=["x"], params=["k"])
    model, y = dosed()
    own = qp.QLPSpline(ode, {"time": TIMES, "x": y}, initial={"x": 0}, events=qp.Event(AT, add={"x": "D"}))
    np.testing.assert_allclose(own.fit().params, model.fit().params, rtol=1e-4)


def test_simulate():
    events = [qp.Event(AT, add={"x": "D"}), pd.DataFrame({"time": [3.0], "x": [4.0], "duration": [2.0]})]
    path = DECAY.simulate(TIMES, [0], {"k": 0.2, "D": 10}, events=events)["x"]
    np.testing.assert_allclose(
        path, boluses(TIMES, AT, 10, 0.2) + infusions(TIMES, [3], 4, 2, 0.2), rtol=1e-8
    )


def test_forecasts_bands_and_files_keep_the_later_doses(tmp_path):
    at, times = [*AT, 24.0, 30.0], np.array([6.0, 10.0, 24.0, 25.0, 30.0, 33.0])
    dosed(qp.Event(at, add={"x": "D"}))[0].fit().save(tmp_path / "fit.json")
    results = qp.load(tmp_path / "fit.json")
    (k, D), bands = results.params, results.get_forecast(times)
    np.testing.assert_allclose(results.forecast(times)["x"], boluses(times, at, D, k), rtol=1e-4)
    slopes = np.array(
        [(boluses(times, at, D, k + 1e-7) - boluses(times, at, D, k)) / 1e-7, boluses(times, at, 1, k)]
    )
    errors = np.sqrt(np.einsum("it,ij,jt->t", slopes, results.cov_params(), slopes))
    np.testing.assert_allclose(bands.se_mean["x"], errors, rtol=1e-2)
    assert "only in forecasts" in results.notes[-1]


@pytest.mark.parametrize("compliance", ["ml", 1e4])
def test_other_compliances_keep_the_jumps(compliance):
    model = dosed()[0]
    default, other = model.fit(), model.fit(compliance=compliance)
    assert other.converged
    assert np.abs((other.params - default.params) / default.bse).max() < 1


def test_profiles_the_bootstrap_and_figures():
    results = dosed()[0].fit()
    np.testing.assert_allclose(results.conf_int(method="profile"), results.conf_int(), rtol=0.01)
    np.testing.assert_allclose(results.bootstrap(40, seed=1, progress=False).bse, results.bse, rtol=0.35)
    x, y = results.plot().axes[0].lines[0].get_data()
    assert np.diff(y)[np.diff(x) < 1e-12] == pytest.approx([results.params["D"]] * 3, rel=1e-6)
    assert "Events:" in str(results.summary())


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (qp.Event(-1, add={"x": 1}), {}, r"events\[0\] is at -1, outside the domain"),
        (qp.Event(100, add={"x": 1}), {}, r"events\[0\] is at 100, outside the domain"),
        (qp.Event(1, add={"y": 1}), {}, "unknown state 'y'"),
        ([pd.DataFrame({"time": [1], "amt": [1]})], {}, "unknown state 'amt'"),
        (qp.Event("2024-01-05", add={"x": 1}), {}, "got dates"),
        (qp.Event("x", add={"x": 1}), {}, "uses a state"),
        (qp.Event(1, set={"x": 1}, duration=2), {}, "both set and a duration"),
        (qp.Event(1, add={"x": 1}), {"knots": 10}, "knots cannot be combined with events"),
    ],
)
def test_refusals(events, options, message):
    with pytest.raises(qp.InputError, match=message):
        dosed(events, **options)[0].fit()


def test_lack_of_fit_accepts_the_true_doses_and_finds_a_missed_one():
    def pvalue(seed, given=AT):
        data = {"time": TIMES, "x": noisy(boluses(TIMES, AT, 10, 0.2), 0.2, seed)}
        model = qp.QLPSpline(DECAY, data, initial={"x": 0}, events=qp.Event(given, add={"x": "D"}))
        return model.fit({"k": 0.2, "D": 10}, n_starts=1).lack_of_fit(99, seed=seed).pvalue

    assert stats.kstest([pvalue(seed) for seed in range(40)], "uniform").pvalue > 0.01
    assert pvalue(0, AT[:2]) < 0.05
