"""Delay equations against least squares around SciPy by steps, and their cost as the record grows."""

import warnings
from bisect import bisect_left
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from timing import in_turn

import qlpspline as qp

# The equations, the same in Python, the initial values, the truth, the times, and the noise of the first
# state.
PROBLEMS = {
    "Hutchinson": (
        {"N": "r*N*(1 - N(t - tau)/K)"},
        lambda x, past, r, capacity: r * x * (1 - past / capacity),
        [2.0],
        {"r": 0.8, "K": 10.0, "tau": 2.3},
        np.linspace(0, 60, 121),
        0.8,
    ),
    "Mackey-Glass": (
        {"x": "a*x(t - tau)/(1 + x(t - tau)^10) - b*x"},
        lambda x, past, a, b: a * past / (1 + past**10) - b * x,
        [1.2],
        {"a": 0.2, "b": 0.1, "tau": 14.0},
        np.linspace(0, 400, 201),
        0.03,
    ),
    "Hes1": (
        {"m": "1/(1 + (p(t - tau)/p0)^5) - mu*m", "p": "m - mu*p"},
        lambda x, past, p0, mu: [1 / (1 + (past[1] / p0) ** 5) - mu * x[0], x[0] - mu * x[1]],
        [3.0, 100.0],
        {"p0": 100.0, "mu": 0.03, "tau": 18.5},
        np.linspace(0, 720, 73),
        0.4,
    ),
    "Epidemic": (
        {"I": "b*S(t - tau)*I(t - tau)/1000 - g*I", "S": "-b*S*I/1000"},
        lambda x, past, b, g: [b * past[0] * past[1] / 1000 - g * x[0], -b * x[0] * x[1] / 1000],
        [10.0, 990.0],
        {"b": 0.6, "g": 0.2, "tau": 4.0},
        np.linspace(0, 80, 41),
        5.0,
    ),
}
NEARBY = np.array([0.97, 1.03, 0.97])
"""Both fits start at these multiples of the truth, inside the basin of the optimum."""
RTOL = 1e-6


def by_steps(f, initial, times, values):
    """The first state."""
    (*others, delay), ends, pieces, state = values, [], [], np.array(initial)

    def past(t):
        return (
            np.array(initial) if t <= 0 or not ends else pieces[min(bisect_left(ends, t), len(ends) - 1)](t)
        )

    def rates(t, x):
        return f(x, past(t - delay), *others)

    for span in pairwise(np.append(np.arange(0, times[-1], delay), times[-1])):
        found = solve_ivp(rates, span, state, dense_output=True, rtol=RTOL, atol=RTOL / 100)
        ends.append(span[1])
        pieces.append(found.sol)
        state = found.y[:, -1]
    return np.array([past(t)[0] for t in times])


def fits(name, times=None):
    equations, f, initial, truth, usual, sigma = PROBLEMS[name]
    times, values = usual if times is None else times, np.array(list(truth.values()))
    y = by_steps(f, initial, times, values) + np.random.default_rng(0).normal(0, sigma, len(times))
    ode, start = qp.ODE(equations, params=list(truth)), values * NEARBY

    def own(start):
        data = {"time": times, ode.states[0]: y}
        return qp.QLPSpline(ode, data, initial=dict(zip(ode.states, initial, strict=True))).fit(start)

    def plain():
        return least_squares(
            lambda p: by_steps(f, initial, times, p) - y, start, x_scale=start, diff_step=1e-4
        ).x

    return {"plain": plain, "own": partial(own, start), "no start": partial(own, None)}


def main():
    rows = {}
    for name in PROBLEMS:
        calls = fits(name)
        best, found = calls["plain"](), [calls[key]() for key in ("own", "no start")]
        apart = max(((each.params - best) / each.bse).abs().max() for each in found)
        seconds = in_turn(calls)
        rows[name] = {**seconds, "ratio": seconds["plain"] / seconds["own"], "s.e. apart": apart}
    print(pd.DataFrame(rows).T.round(3).to_string())
    calls = {n: fits("Hutchinson", np.arange(n + 1) / 2)["own"] for n in (100, 400, 1600)}
    print(pd.Series(in_turn(calls), name="seconds by the number of measurements").round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", qp.QLPSplineWarning)
    main()
