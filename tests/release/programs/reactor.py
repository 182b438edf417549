"""A chemist's script: a Python function, an input, a condition, the paper's method and a simulation study."""

import math

import numpy as np

import qlpspline as qp


def tank(t, x, p, u):
    return [p[0] * u[0] - p[1] * math.sqrt(abs(x[0])) * x[0]]


ode = qp.ODE.from_function(tank, states=["c"], params=["gain", "k"], inputs=["feed"])
feed = {"feed": qp.Input([0, 3, 6], [1, 0, 2], kind="step")}
times = np.linspace(0, 10, 41)
exact = ode.simulate(times, {"c": 0.5}, [2, 0.7], feed)["c"].to_numpy()
data = {"time": times, "c": exact + 0.05 * np.sin(2.4 * np.arange(41) ** 2)}

known = qp.QLPSpline(ode, data, inputs=feed, conditions=[qp.Condition("c", 0, 0.5)], noise=0.04).fit([1, 1])
on_knots = qp.QLPSpline(ode, data, inputs=feed, knots=40, degree=3)
paper = on_knots.fit([1.5, 0.5], method="paper", start_compliance=1e4)
relaxed = qp.QLPSpline(ode, data, inputs=feed, noise=0.04).fit([1, 1], compliance=300)


def one_study(rng):
    noisy = {"time": times, "x": 3 * np.exp(-0.4 * times) + rng.normal(0, 0.05, 41)}
    return qp.QLPSpline(qp.ODE({"x": "-k*x"}), noisy).fit().params


try:
    qp.QLPSpline(ode, data, inputs=feed, fixed={"gian": 1})
except qp.InputError as error:
    assert isinstance(error, ValueError) and "gain" in str(error)
else:
    raise AssertionError

numbers = {
    "known": [known.params, known.bse],
    "paper": [paper.params, paper.bse],
    "paper's iterations": paper.n_iter,
    "relaxed": [relaxed.params, relaxed.bse],
    "relaxed curves": relaxed.edf,
    "study": qp.replicate(one_study, 4, seed=3, progress=False).table,
}
