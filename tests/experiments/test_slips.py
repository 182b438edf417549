"""Models that are not what was meant get a note that says why, and their sound twins get none."""

import numpy as np
import pytest

import qlpspline as qp
from tests.experiments.closed import assert_least_squares, noisy

pytestmark = pytest.mark.filterwarnings("ignore::qlpspline.QLPSplineWarning")


def said(ode, data, **options):
    return " ".join(qp.QLPSpline(ode, data, **options).fit().notes)


def test_a_power_of_what_is_left_where_readings_pass_one():
    t = np.linspace(0, 30, 60)

    def curve(k, n):
        return 1 - np.maximum(1 + (n - 1) * k * t**2 / 2, 0) ** (1 / (1 - n))

    for n in (1.4, 0.6):
        y = noisy(curve(0.05, n), 0.01)
        results = qp.QLPSpline(qp.ODE({"X": "k*t*(1 - X)^n"}), {"time": t, "X": y}, initial={"X": 0}).fit()
        assert y.max() > 1 and not results.notes
        assert_least_squares(results, curve, y, {"k": 0.05, "n": n})


def test_a_base_that_is_truly_negative():
    t = np.linspace(0, 6, 25)
    data = {"time": t, "x": noisy(np.maximum(t - 2, 0) ** 1.5 / 1.5, 0.02), "y": noisy(t - 2, 0.02)}
    assert "negative base" in said(qp.ODE({"x": "k*sqrt(y)", "y": "v"}), data)


def test_a_known_start_that_the_data_contradict():
    ode = qp.ODE({"n": "r*n*(1 - n/K)"})
    data = noisy(ode.simulate(np.arange(25.0), [2], {"r": 0.4, "K": 90}), 0.5)
    assert "contradict the known initial value of n" in said(ode, data, initial={"n": 0.1})
    assert not said(ode, data, initial={"n": 2})


@pytest.mark.parametrize("rate", ["k*c^a*(1 - c)", "k*c*(1 - c)"])
def test_a_start_at_which_nothing_can_move(rate):
    ode = qp.ODE({"c": rate})
    data = noisy(ode.simulate(np.linspace(0, 20, 41), [0.005], {"k": 0.9, "a": 0.75}), 0.005)
    notes = said(ode, data, initial={"c": 0})
    assert "cannot leave" in notes and "give an initial value" not in notes


def test_an_on_off_column_that_is_joined_by_lines():
    t = np.arange(60.0)
    valve, ode = 1.0 * (t // 15 % 2), qp.ODE({"x": "(gain*valve - x)/tau"}, inputs=["valve"])
    x = ode.simulate(t, [0], {"gain": 2, "tau": 8}, {"valve": qp.Input(t, valve, "step")})["x"].to_numpy()
    data = {"time": t, "valve": valve, "x": noisy(x, 0.01)}
    assert "{'valve': 'step'}" in said(ode, data)
    assert "valve" not in said(ode, data, inputs={"valve": "step"})


def test_a_definition_that_is_written_as_an_equation():
    rate = "vmax*sugar/(Km + sugar)"
    data = noisy(
        qp.ODE({"sugar": f"-{rate}"}).simulate(np.linspace(0, 8, 17), [10], {"vmax": 2, "Km": 3}), 0.1
    )
    assert "move it from the equations to define" in said(qp.ODE({"rate": rate, "sugar": "-rate"}), data)
    assert not said(qp.ODE({"sugar": "-rate"}, define={"rate": rate}), data)
    falling = {"time": data.index, "x": noisy(100 - 0.5 * 9.8 * data.index**2, 0.1)}
    assert not said(qp.ODE({"x": "v", "v": "-g"}), falling)


def test_a_covariate_needs_no_cover_of_the_domain():
    t = np.tile(np.arange(1.0, 9), 2)
    data = {"time": t, "id": np.repeat([1, 2], 8), "wt": np.repeat([50, 80], 8)}
    data["x"] = noisy(np.exp(-0.004 * data["wt"] * t), 0.01)
    assert not said(qp.ODE({"x": "-k*wt*x"}, inputs=["wt"]), data, group="id", domain=(0, None))
