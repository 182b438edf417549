"""A falling body, whose path is linear in its parameters and initial values, so that OLS is exact."""

from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm

import qlpspline as qp

ODE = qp.ODE({"x": "v", "v": "k.on + lambda*t + c*t^2"})
NAMES = ["k.on", "lambda", "c"]


def design(t):
    return pd.DataFrame({"k.on": t**2 / 2, "lambda": t**3 / 6, "c": t**4 / 12, "x": 1 + 0 * t, "v": t})


def data():
    """Shuffled, with a gap and an index of its own."""
    rng = np.random.default_rng(1)
    t = rng.permutation(np.linspace(0, 4, 30))
    x = design(t).to_numpy() @ [1.0, -2.0, 0.7, 5.0, 1.0] + rng.normal(0, 0.2, 30)
    x[np.argsort(t)[7]] = np.nan
    return pd.DataFrame({"time": t, "x": x}, index=[f"row {i}" for i in range(30)])


@cache
def fits():
    frame = data()
    return qp.QLPSpline(ODE, frame).fit(), sm.OLS(frame.x, design(frame.time), missing="drop").fit()


def grouped(labels, seed=0):
    """Parabolas with a slope for each group, as the data and the OLS fit in the package's order."""
    rng, n = np.random.default_rng(seed), len(labels)
    t, code = np.tile(np.arange(6.0), n), np.repeat(np.arange(n), 6)
    own = np.eye(n)[code]
    exog = np.column_stack([own * t[:, None], t**2 / 2, own])
    x = exog @ rng.uniform(1, 2, 2 * n + 1) + rng.normal(0, 0.1, len(t))
    return pd.DataFrame({"time": t, "x": x, "run": np.array(labels)[code]}), sm.OLS(x, exog).fit()


def fit_grouped(frame):
    return qp.QLPSpline(qp.ODE({"x": "k + b*t"}), frame, group="run", varying=["k"]).fit()
