"""Doses, durations, totals and limits mean what the user wrote."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlpspline as qp

STILL, DECAY = qp.ODE({"x": "0*x"}), qp.ODE({"x": "-k*x"})


@pytest.mark.parametrize(("order", "expected"), [((0, 1), 7), ((1, 0), 11)])
def test_a_table_of_doses_keeps_its_place_among_the_events(order, expected, tmp_path):
    given = pd.DataFrame({"time": [3], "x": [4]}), qp.Event(3, set={"x": 7})
    events, times = [given[k] for k in order], np.arange(8.0)
    assert STILL.simulate([0, 4], [1], {}, events=events)["x"].iloc[-1] == pytest.approx(expected)
    data = {
        "time": times,
        "x": np.where(times > 3, expected * np.exp(-0.2 * (times - 3)), np.exp(-0.2 * times)),
    }
    qp.QLPSpline(DECAY, data, events=events, noise=0.1).fit().save(tmp_path / "fit.json")
    assert qp.load(tmp_path / "fit.json").model.fit().params["k"] == pytest.approx(0.2, rel=1e-4)


@pytest.mark.parametrize("duration", [0, 1e-300, 1e-13, 1e-9, 1e-5, 1])
def test_a_brief_infusion_gives_its_whole_dose(duration):
    for stated, params in ((duration, {}), ("d", {"d": duration})):
        found = STILL.simulate([0, 900], [0], params, events=qp.Event(500, add={"x": 2}, duration=stated))
        assert found["x"].iloc[-1] == pytest.approx(2, rel=1e-4)


def test_a_brief_infusion_is_fitted_as_a_bolus():
    times = np.arange(0.5, 9)
    data = {"time": times, "x": np.where(times > 2, 5 * np.exp(-0.3 * (times - 2)), 0.0)}
    dose = qp.Event(2, add={"x": "dose"}, duration=1e-12)
    results = qp.QLPSpline(DECAY, data, initial={"x": 0}, events=dose, noise=0.1).fit()
    assert dict(results.params) == pytest.approx({"k": 0.3, "dose": 5}, rel=1e-4)


def test_a_negative_duration_is_refused():
    with pytest.raises(qp.InputError, match="duration"):
        STILL.simulate([0, 9], [0], {"d": -1}, events=qp.Event(5, add={"x": 2}, duration="d"))


def test_in_a_long_table_each_total_runs_from_its_own_last_row(tmp_path):
    def rows(name, times, values):
        return pd.DataFrame({"time": times, "name": name, "value": values})

    daily, weekly, thirds = np.arange(1.0, 22), np.arange(7.0, 22, 7), np.arange(3.0, 22, 3)
    parts = [rows("x", daily, 100 * np.exp(-0.1 * daily))] + [
        rows(name, times, -share * np.diff(100 * np.exp(-0.1 * np.r_[0, times])))
        for name, times, share in (("a", weekly, 0.2), ("b", thirds, 0.6))
    ]
    results = qp.QLPSpline(
        DECAY,
        pd.concat(parts),
        long=("name", "value"),
        domain=(0, None),
        observe={"a": "p*total(k*x)", "b": "q*total(k*x)"},
        noise=0.1,
    ).fit()
    results.save(tmp_path / "fit.json")
    for fit in (results, qp.load(tmp_path / "fit.json").model.fit()):
        assert dict(fit.params) == pytest.approx({"k": 0.1, "p": 0.2, "q": 0.6}, rel=1e-4)
        assert not fit.notes


@pytest.mark.parametrize(
    ("cell", "probability"),
    [
        ("<5", stats.poisson.cdf(4, 6)),
        ("<=5", stats.poisson.cdf(5, 6)),
        ("<4.5", stats.poisson.cdf(4, 6)),
        ("<1", stats.poisson.pmf(0, 6)),
        (">8", stats.poisson.sf(8, 6)),
        ("≥8", stats.poisson.sf(7, 6)),
    ],
)
def test_a_marked_count_excludes_a_strict_limit(cell, probability):
    data = {"time": [0, 1, 2], "x": ["6", cell, "7"]}
    model = qp.QLPSpline(STILL, data, initial={"x": "mean"}, family="poisson", censored="marked")
    expected = stats.poisson.logpmf([6, 7], 6).sum() + np.log(probability)
    assert model.loglike({"mean": 6}) == pytest.approx(expected)
