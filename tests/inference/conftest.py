"""Small problems with closed forms, and dense least squares on those forms as the reference."""

from functools import cache, cached_property

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import qlpspline as qp


def jacobian(function, at, step=1e-5):
    moves = np.diag(step * np.maximum(np.abs(at), 0.1))
    return np.stack([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in moves], axis=-1)


class Case:
    """`residuals(free)` are weighted and in the data's order. The model's parameters come first in `free`."""

    def __init__(self, model, residuals, start, curves):
        self.model, self.residuals, self.curves = model, residuals, curves
        self.best = self.solve(residuals, np.array(start, dtype=float))
        self.ssr, self.slopes = (residuals(self.best) ** 2).sum(), jacobian(residuals, self.best)
        self.df = len(self.slopes) - len(start)
        self.cov = self.ssr / self.df * np.linalg.inv(self.slopes.T @ self.slopes)
        self.quantile = stats.t.ppf(0.975, self.df)

    @staticmethod
    def solve(residuals, start):
        return optimize.least_squares(residuals, start, xtol=1e-13, ftol=1e-13, gtol=1e-13).x

    @cached_property
    def results(self):
        return self.model.fit()

    def errors(self, function):
        slopes = jacobian(function, self.best)
        return np.sqrt(np.einsum("...k,kl,...l->...", slopes, self.cov, slopes))

    def hessian(self):
        """Of half the sum of squares."""
        return jacobian(lambda at: jacobian(self.residuals, at).T @ self.residuals(at), self.best, 1e-4)

    def f_statistic(self, k, value):
        def held(others):
            return self.residuals(np.insert(others, k, value))

        return ((held(self.solve(held, np.delete(self.best, k))) ** 2).sum() / self.ssr - 1) * self.df


def logistic(**options):
    rng, times = np.random.default_rng(1), np.linspace(0, 10, 30)

    def curves(free, t, group=0):
        r, capacity, x0 = free
        return {"x": capacity / (1 + (capacity / x0 - 1) * np.exp(-r * t))}

    values = curves([0.9, 10, 0.5], times)["x"] + 0.6 * rng.standard_normal(30)
    model = qp.QLPSpline(qp.ODE({"x": "r*x*(1 - x/K)"}), {"time": times, "x": values}, **options)
    return Case(model, lambda free: curves(free, times)["x"] - values, [0.9, 10, 0.5], curves)


def doses():
    """Three subjects, a hidden state, an observed expression on the log scale, weights and a fixed value."""
    rng, times, dose = np.random.default_rng(2), np.geomspace(0.3, 12, 10), np.array([50.0, 80.0, 120.0])

    def curves(free, t, group):
        ka, ke, volume = free[0], free[1 + group], free[4]
        gut = dose[group] * np.exp(-ka * t)
        blood = 0.8 * dose[group] * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))
        return {"gut": gut, "blood": blood, "conc": blood / volume}

    truth, t, group = np.array([1.5, 0.2, 0.3, 0.25, 8.0]), np.tile(times, 3), np.repeat([0, 1, 2], 10)
    weight = rng.uniform(0.5, 2, 30)
    conc = curves(truth, t, group)["conc"] * np.exp(0.1 * rng.standard_normal(30) / np.sqrt(weight))
    data = {"time": t, "id": np.array(["a", "b", "c"])[group], "dose": dose[group], "conc": conc, "w": weight}
    model = qp.QLPSpline(
        qp.ODE({"gut": "-ka*gut", "blood": "F*ka*gut - ke*blood"}),
        pd.DataFrame(data),
        domain=(0, 12),
        group="id",
        varying=["ke"],
        initial={"gut": "dose", "blood": 0},
        observe={"conc": "blood/V"},
        transform={"conc": "log"},
        weights="w",
        fixed={"F": 0.8},
        positive=["gut", "blood"],
        bounds={"ka": (0.6, None)},
    )
    return Case(
        model, lambda free: np.sqrt(weight) * np.log(curves(free, t, group)["conc"] / conc), truth, curves
    )


def infusion():
    """An input that steps inside the domain and again after it, counts under a root, and a condition."""
    rng, times = np.random.default_rng(3), np.linspace(0, 8, 25)

    def curves(free, t, group=0):
        def path(t):
            on, off, again = (1 - np.exp(-free[1] * np.maximum(t - at, 0)) for at in (0, 4, 9))
            return free[0] / free[1] * (on - off + again)

        return {"x": path(t) + (12 - path(1.0)) * np.exp(-free[1] * (t - 1))}

    values = (np.sqrt(curves([10, 0.4], times)["x"]) + 0.15 * rng.standard_normal(25)) ** 2
    model = qp.QLPSpline(
        qp.ODE({"x": "a*u - k*x"}, inputs=["u"]),
        {"time": times, "x": values},
        inputs={"u": qp.Input([0, 4, 9], [1, 0, 1], "step")},
        transform={"x": "sqrt"},
        conditions=[qp.Condition("x", 1.0, 12.0)],
    )
    return Case(model, lambda free: np.sqrt(curves(free, times)["x"]) - np.sqrt(values), [10, 0.4], curves)


BUILDERS = {
    "logistic": logistic,
    "logged": lambda: logistic(positive=["x"]),
    "doses": doses,
    "infusion": infusion,
}


@pytest.fixture(scope="session")
def cases():
    return cache(lambda name: BUILDERS[name]())


@pytest.fixture(params=BUILDERS)
def case(request, cases):
    return cases(request.param)


@pytest.fixture(scope="session")
def lynx_hare():
    ode = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
    return lambda **options: qp.QLPSpline(ode, qp.datasets.lynx_hare(), time="year", **options)


@pytest.fixture(scope="session")
def decay():
    """Data on x = 5 exp(−0.4 t), for any model of them."""
    times = np.linspace(0, 6, 25)
    values = 5 * np.exp(-0.4 * times) + 0.1 * np.random.default_rng(4).standard_normal(25)
    return lambda equations, column="x", **options: qp.QLPSpline(
        qp.ODE(equations), {"time": times, column: values}, **options
    )
