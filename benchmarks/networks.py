"""Models as biologists fit them: many rates, few readouts, and directions that the data leave open."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import qlpspline as qp

LOWEST, HIGHEST = 1e-5, 1e5


@dataclass
class Network:
    """Every initial value is known. The noise is normal on the log scale, with one σ."""

    name: str
    equations: dict[str, str]
    truth: dict[str, float]
    initial: dict[str, float]
    readouts: dict[str, list[str]]
    """Each measures the sum of some states."""
    times: np.ndarray
    sigma: float

    @cached_property
    def ode(self) -> qp.ODE:
        return qp.ODE(self.equations, params=list(self.truth))

    def read(self, states: np.ndarray) -> np.ndarray:
        """The logarithms of the readouts, from [time, state]."""
        mix = np.array([np.isin(list(self.equations), summed) for summed in self.readouts.values()])
        return np.log(states @ mix.T)

    def solution(self, params: dict[str, float]) -> np.ndarray:
        return self.read(self.ode.simulate([0, *self.times], self.initial, params).to_numpy()[1:])

    @cached_property
    def logs(self) -> np.ndarray:
        exact = self.solution(self.truth)
        return exact + np.random.default_rng(1).normal(0, self.sigma, exact.shape)

    def model(self) -> qp.QLPSpline:
        return qp.QLPSpline(
            self.ode,
            pd.DataFrame(np.exp(self.logs), columns=list(self.readouts)).assign(time=self.times),
            domain=(0, None),
            initial=self.initial,
            observe={name: " + ".join(summed) for name, summed in self.readouts.items()},
            transform=dict.fromkeys(self.readouts, "log"),
            bounds=dict.fromkeys(self.truth, (LOWEST, HIGHEST)),
        )

    def start(self, seed: int) -> dict[str, float]:
        """Each value three times too high or too low."""
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], len(self.truth))
        return {name: value * 3**sign for (name, value), sign in zip(self.truth.items(), signs, strict=True)}

    def llf(self, params: dict[str, float]) -> float:
        """By an integrator."""
        variance = np.mean((self.solution(params) - self.logs) ** 2)
        return float(-self.logs.size * (np.log(2 * np.pi * variance) + 1) / 2 - self.logs.sum())


def cascade() -> Network:
    """Three kinases in a row, of which the last inhibits the first."""
    return Network(
        "kinase cascade",
        {
            "a": "v1*(1 - a)/((1 + c/Ki)*(K1 + 1 - a)) - d1*a",
            "b": "v2*a*(1 - b)/(K2 + 1 - b) - d2*b",
            "c": "v3*b*(1 - c)/(K3 + 1 - c) - d3*c",
        },
        {
            "v1": 0.9,
            "Ki": 0.1,
            "K1": 0.5,
            "d1": 0.4,
            "v2": 0.6,
            "K2": 0.3,
            "d2": 0.2,
            "v3": 0.3,
            "K3": 0.4,
            "d3": 0.1,
        },
        {"a": 0.01, "b": 0.01, "c": 0.01},
        {"first": ["a"], "last": ["c"]},
        np.geomspace(0.2, 60, 20),
        0.05,
    )


def epidemic() -> Network:
    """With silent cases. The hospital's patients, the dead, and the sick are counted."""
    force = "beta*S*(I + q*A)/1e6"
    return Network(
        "epidemic",
        {
            "S": f"-{force}",
            "E": f"{force} - (s + u)*E",
            "I": "s*E - (g + h)*I",
            "A": "u*E - r*A",
            "H": "h*I - (w + m)*H",
            "D": "m*H",
        },
        {"beta": 0.7, "q": 0.5, "s": 0.15, "u": 0.1, "g": 0.12, "h": 0.02, "r": 0.2, "w": 0.08, "m": 0.015},
        {"S": 1e6, "E": 30.0, "I": 10.0, "A": 5.0, "H": 1.0, "D": 0.0},
        {"sick": ["I", "H"], "patients": ["H"], "dead": ["D"]},
        np.arange(5.0, 150, 7),
        0.1,
    )


def receptor() -> Network:
    """A drug that binds its target a thousand times faster than it is cleared."""
    binding = "(kon*L*R - koff*C)"
    return Network(
        "drug and target",
        {
            "G": "-ka*G",
            "L": f"ka*G - ke*L - k12*L + k21*P - {binding}",
            "P": "k12*L - k21*P",
            "R": f"syn - deg*R - {binding}",
            "C": f"{binding} - kint*C",
        },
        {
            "ka": 1.2,
            "ke": 0.05,
            "k12": 0.3,
            "k21": 0.15,
            "kon": 20.0,
            "koff": 2.0,
            "syn": 0.4,
            "deg": 0.2,
            "kint": 0.06,
        },
        {"G": 100.0, "L": 0.0, "P": 0.0, "R": 2.0, "C": 0.0},
        {"drug": ["L", "C"], "target": ["R", "C"]},
        np.geomspace(0.1, 150, 18),
        0.08,
    )


def feedback() -> Network:
    """A gene that represses itself after three steps, and so rings."""
    return Network(
        "gene feedback",
        {"m": "v/(1 + (z/K)^n) - a*m", "x": "m - b*x", "y": "x - c*y", "z": "y - e*z"},
        {"v": 1.0, "K": 8.0, "n": 6.0, "a": 0.45, "b": 0.3, "c": 0.6, "e": 0.35},
        {"m": 0.2, "x": 0.2, "y": 0.2, "z": 0.2},
        {"message": ["m"], "protein": ["x"]},
        np.linspace(1, 60, 30),
        0.1,
    )


def all_networks() -> list[Network]:
    return [cascade(), epidemic(), receptor(), feedback()]


def chain(length: int, known: bool) -> tuple[qp.QLPSpline, dict[str, float]]:
    """A model of tanks in series, all measured, with a second-order loss in each; and its true parameters."""
    equations = {"x1": "-k*x1"} | {f"x{j}": f"k*(x{j - 1} - x{j}) - d*x{j}^2" for j in range(2, length + 1)}
    ode, truth, rng = qp.ODE(equations), {"k": 1.0, "d": 0.1}, np.random.default_rng(0)
    initial = dict(zip(equations, rng.uniform(0.5, 2, length), strict=True))
    exact = ode.simulate(np.linspace(0, 10, 41), initial, truth)
    data = (exact + rng.normal(0, 0.02, exact.shape)).reset_index()
    return qp.QLPSpline(ode, data, initial=initial if known else None), truth


def pipeline(length: int) -> tuple[qp.QLPSpline, dict[str, float]]:
    """A dose that passes through saturable steps, seen half-way and at the end; and the true parameters."""
    flows = [f"k*x{j}/(1 + x{j})" for j in range(length)]
    equations = {"x0": f"-{flows[0]}"}
    equations |= {f"x{j}": f"{flows[j - 1]} - {flows[j]} - d*x{j}" for j in range(1, length)}
    ode, truth = qp.ODE(equations), {"k": 1.0, "d": 1 / length}
    initial = dict.fromkeys(equations, 0.0) | {"x0": 5.0}
    exact = ode.simulate(np.linspace(0, 2 * length, 41), initial, truth).iloc[:, [length // 2, -1]]
    data = (exact + np.random.default_rng(0).normal(0, 0.02 * exact.max(), exact.shape)).reset_index()
    return qp.QLPSpline(ode, data, initial=initial), truth
