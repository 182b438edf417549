"""Simulated problems, each of a kind that makes fitting hard."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

import qlpspline as qp
from tests.oracle import solve_least_squares


@dataclass
class System:
    equations: dict
    params: dict
    initial: dict
    times: np.ndarray
    noise: dict
    """The observed states, and the standard deviation of each."""
    known: tuple = ()
    options: dict = field(default_factory=dict)

    @cached_property
    def ode(self):
        return qp.ODE(self.equations, params=list(self.params))

    def solution(self, values):
        initial = {state: values.get(state, value) for state, value in self.initial.items()}
        return self.ode.simulate([0, *self.times], initial, values).iloc[1:][list(self.noise)]

    def data(self, seed=0):
        exact = self.solution(self.params)
        noise = np.random.default_rng(seed).standard_normal(exact.shape) * list(self.noise.values())
        return (exact + noise).reset_index()

    def model(self, data, **options):
        initial = {state: self.initial[state] for state in self.known}
        return qp.QLPSpline(self.ode, data, domain=(0, None), initial=initial, **self.options, **options)

    def reference(self, data):
        """From the true values."""
        start = self.params | {state: x for state, x in self.initial.items() if state not in self.known}
        measured = data[list(self.noise)].to_numpy()
        return solve_least_squares(lambda values: self.solution(values).to_numpy() - measured, start)


def grid(end, count, start=0):
    return np.linspace(start, end, count)


VAN_DER_POL = {"x1": "theta*(x1 - x1^3/3 - x2)", "x2": "x1/theta"}
HEARTBEAT = {
    "x1": "x2",
    "x2": "kappa*(x1 - w1)*(x1 - w2)*x2 - b1*x1 + c1*(x3 - x1)",
    "x3": "x4",
    "x4": "kappa*(x3 - w1)*(x3 - w2)*x4 - b2*x3 + c2*(x1 - x3)",
}

# fmt: off
SYSTEMS = {
    "tiny rates": System(
        {"T": "-beta*T*V", "I": "beta*T*V - delta*I", "V": "p*I - 3*V"},
        {"beta": 1e-10, "delta": 1.0, "p": 100.0}, {"T": 1e9, "I": 0.0, "V": 1e7},
        grid(12, 40), {"V": 2e8}, ("T", "I", "V"),
    ),
    "infectives only": System(
        {"S": "-beta*S*I", "I": "beta*S*I - gamma*I"},
        {"beta": 5e-5, "gamma": 0.15}, {"S": 9990.0, "I": 10.0}, grid(60, 45), {"I": 80.0},
    ),
    "many periods": System(
        {"x": "v", "v": "-k*x - c*v"},
        {"k": 39.0, "c": 0.05}, {"x": 1.0, "v": 0.0}, grid(30, 400), {"x": 0.15},
    ),
    "tiny seed": System(
        {"x": "r*x*(1 - x/K)"}, {"r": 1.0, "K": 100.0}, {"x": 1e-6}, grid(30, 60), {"x": 3.0},
    ),
    "fast transient": System(
        {"s": "-kon*s*(1 - c) + 500*c", "c": "kon*s*(1 - c) - (500 + kcat)*c"},
        {"kon": 200.0, "kcat": 1.0}, {"s": 10.0, "c": 0.0}, grid(20, 25, 0.8), {"s": 0.1}, ("s", "c"),
    ),
    "stiff": System(
        {"a": "-k1*a + k3*b*c", "b": "k1*a - k3*b*c - 3e7*b^2", "c": "3e7*b^2"},
        {"k1": 0.04, "k3": 1e4}, {"a": 1.0, "b": 0.0, "c": 0.0},
        np.geomspace(0.1, 1e4, 30), {"a": 0.01, "c": 0.01}, ("a", "b", "c"),
    ),
    "relaxation": System(VAN_DER_POL, {"theta": 10.0}, {"x1": 2.0, "x2": 0.0}, grid(60, 200), {"x1": 0.1}),
    "chaos": System(
        {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"},
        {"s": 10.0, "r": 28.0, "b": 8 / 3}, {"x": -8.0, "y": 7.0, "z": 27.0},
        grid(4, 150), {"x": 1.0, "y": 1.0, "z": 1.0},
    ),
    "heartbeat": System(
        HEARTBEAT, {"b1": 1.5, "b2": 0.1, "kappa": -1.8, "w1": -0.2, "w2": 2.0, "c1": 0.0, "c2": 0.55},
        {"x1": 1.0, "x2": 1.0, "x3": -0.01, "x4": -0.01}, grid(20, 150), {"x2": 0.14, "x4": 0.14},
    ),
    "FitzHugh-Nagumo": System(
        {"V": "c*(V - V^3/3 + R)", "R": "-(V - a + b*R)/c"},
        {"a": 0.2, "b": 0.2, "c": 3.0}, {"V": -1.0, "R": 1.0}, grid(20, 401), {"V": 0.5, "R": 0.5},
    ),
    "root": System(
        {"h": "-k*sqrt(h)"}, {"k": 0.5}, {"h": 9.0}, grid(15, 30), {"h": 0.15},
    ),
    "logarithm": System(
        {"x": "r*x*log(K/x)"}, {"r": 0.3, "K": 500.0}, {"x": 2.0}, grid(25, 26), {"x": 15.0},
    ),
    "division": System(
        {"X": "mu*S/(Ks + S)*X", "S": "-mu*S/(Ks + S)*X/Y"},
        {"mu": 0.6, "Ks": 2.0, "Y": 0.4}, {"X": 0.2, "S": 10.0}, grid(12, 25), {"X": 0.1, "S": 0.1},
    ),
}
# fmt: on
