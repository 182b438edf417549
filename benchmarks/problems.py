"""The problems on which qlpspline and the solver-based fits are timed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import qlpspline as qp


@dataclass
class Problem:
    """`start` holds the parameters' starting values. Initial values are always estimated.

    A solver-based fit must also be given a start for them: `initial`, where the hidden states have their
    true values. qlpspline gets none.
    """

    name: str
    equations: dict[str, str]
    data: pd.DataFrame
    truth: dict[str, float]
    start: dict[str, float]
    initial: dict[str, float]

    @property
    def observed(self) -> list[str]:
        return [state for state in self.equations if state in self.data]

    def ode(self) -> qp.ODE:
        return qp.ODE(self.equations, params=list(self.truth))


def simulated(
    name: str,
    equations: dict[str, str],
    truth: dict[str, float],
    initial: dict[str, float],
    times: np.ndarray,
    observed: list[str],
    sigma: float,
    off: float = 1.2,
) -> Problem:
    """The start is `off` by that factor, up and down in turn: near enough for the peers to succeed."""
    exact = qp.ODE(equations).simulate(times, initial, truth)[observed]
    data = (exact + np.random.default_rng(1).normal(0, sigma, exact.shape)).reset_index()
    start = {name: value * off ** (-1) ** i for i, (name, value) in enumerate(truth.items())}
    return Problem(name, equations, data, truth, start, initial | dict(data[observed].iloc[0]))


def lynx_hare() -> Problem:
    """From the paper's start."""
    return Problem(
        "lynx-hare",
        {"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"},
        qp.datasets.lynx_hare().rename(columns={"year": "time"}),
        {"beta": 0.481, "zeta": 0.0248, "delta": 0.926, "eta": 0.0275},
        {"beta": 0.547, "zeta": 0.028, "delta": 0.843, "eta": 0.026},
        {"hare": 30.0, "lynx": 4.0},
    )


def fitzhugh_nagumo() -> Problem:
    equations = {"V": "c*(V - V^3/3 + R)", "R": "-(V - a + b*R)/c"}
    truth, initial = {"a": 0.2, "b": 0.2, "c": 3.0}, {"V": -1.0, "R": 1.0}
    return simulated("FitzHugh-Nagumo", equations, truth, initial, np.linspace(0, 20, 401), ["V", "R"], 0.5)


def van_der_pol(count: int = 100, end: float = 10.0) -> Problem:
    equations = {"x1": "theta*(x1 - x1^3/3 - x2)", "x2": "x1/theta"}
    times = np.linspace(0, end, count)
    return simulated("Van der Pol", equations, {"theta": 1.0}, {"x1": 1.0, "x2": 1.5}, times, ["x1"], 0.07)


def heartbeat() -> Problem:
    equations = {
        "x1": "x2",
        "x2": "kappa*(x1 - w1)*(x1 - w2)*x2 - b1*x1 + c1*(x3 - x1)",
        "x3": "x4",
        "x4": "kappa*(x3 - w1)*(x3 - w2)*x4 - b2*x3 + c2*(x1 - x3)",
    }
    truth = {"b1": 1.5, "b2": 0.1, "kappa": -1.8, "w1": -0.2, "w2": 2.0, "c1": 0.0, "c2": 0.55}
    initial = {"x1": 1.0, "x2": 1.0, "x3": -0.01, "x4": -0.01}
    return simulated(
        "heartbeat", equations, truth, initial, np.linspace(0, 20, 150), ["x2", "x4"], 50**-0.5, 1.05
    )


def ten_species() -> Problem:
    """A Lotka-Volterra food chain, in which each species eats the one before."""
    rates = [1.0, -0.3, 0.2, -0.2, 0.1, -0.1, 0.2, -0.2, 0.1, -0.8]
    equations = {
        f"x{j}": f"x{j}*(r{j}" + (f" + a*x{j - 1}" if j else "") + (f" - b*x{j + 1}" if j < 9 else "") + ")"
        for j in range(10)
    }
    truth = {f"r{j}": rate for j, rate in enumerate(rates)} | {"a": 0.9, "b": 1.0}
    initial = {f"x{j}": 1 + 0.5 * np.sin(2.0 * j + 1) for j in range(10)}
    return simulated("ten species", equations, truth, initial, np.linspace(0, 15, 60), list(equations), 0.05)


def all_problems() -> list[Problem]:
    return [lynx_hare(), fitzhugh_nagumo(), van_der_pol(), heartbeat(), ten_species()]
