"""Many solutions at once, against closed forms and one integration of each."""

import numpy as np
import pandas as pd
import pytest

import qlpspline as qp
from qlpspline.api.facade import unwrap
from qlpspline.core.ivp.accuracy import Accuracy
from qlpspline.core.ivp.batch import initial_states, solve_many

TIMES = np.array([0.0, 0.7, 2.0, 2.0, 3.1, 6.0])


def solved(model, thetas):
    problem = unwrap(model).problem
    accuracy = Accuracy(1e-8, np.full(problem.n_states, 1e-3), 5000)
    with np.errstate(all="ignore"):
        starts = initial_states(problem, thetas)
        return solve_many(problem, thetas, starts, problem.times, problem.group, accuracy).states


def test_stiff_lanes_and_those_that_blow_up():
    model = qp.QLPSpline(
        qp.ODE({"x": "k*(1 - x)", "y": "a*y^2"}), {"time": TIMES, "x": TIMES}, initial={"x": 0, "y": 1}
    )
    k, a = np.logspace(-1, 7, 40)[:, None], np.where(np.arange(40) % 5, -0.5, 0.4)[:, None]
    states = solved(model, np.hstack([k, a]))
    fine = a[:, 0] < 0
    np.testing.assert_allclose(states[fine, :, 0], -np.expm1(-k * TIMES)[fine], atol=1e-6)
    np.testing.assert_allclose(states[fine, :, 1], (1 / (1 - a * TIMES))[fine], rtol=1e-6)
    assert np.isnan(states[~fine, -1]).all()


@pytest.mark.parametrize("time", [2.0, "2*k"])
def test_events_inputs_and_groups(time):
    ode = qp.ODE({"x": "u*(t % 2 < 1) - k*x"}, inputs=["u"])
    events = [qp.Event([0, time], add={"x": "d - x/2"}), qp.Event(1.0, add={"x": 3}, duration=1.5)]
    inputs = {"a": qp.Input([0, 1.3], [1, 4], "step"), "b": qp.Input([0, 6], [2, 0])}
    data = pd.DataFrame({"time": np.tile(TIMES, 2), "x": 1.0, "run": np.repeat(["a", "b"], 6)})
    model = qp.QLPSpline(ode, data, group="run", initial={"x": 1}, events=events, inputs={"u": inputs})
    thetas = np.random.default_rng(0).uniform(0.2, 2, (13, 2))
    for (k, d), states in zip(thetas[:3], solved(model, thetas), strict=False):
        each = [ode.simulate(TIMES, [1], {"k": k, "d": d}, {"u": u}, events) for u in inputs.values()]
        np.testing.assert_allclose(states, np.concatenate(each), rtol=1e-6)
