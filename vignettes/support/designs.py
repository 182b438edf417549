"""The paper's simulated systems, and the fits that are compared on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

import qlpspline as qp

START_COMPLIANCE = 1e6
"""The paper advises a large first γ, but gives none for its simulations."""


@dataclass(frozen=True)
class Design:
    """A system on [0, `end`], measured with noise `sigma`, and the paper's count of cubic `knots` for it."""

    ode: qp.ODE
    params: dict[str, float]
    initial: dict[str, float]
    end: float
    observed: tuple[str, ...]
    sigma: float
    knots: int
    random_times: bool = False

    @cached_property
    def grid(self) -> np.ndarray:
        return np.linspace(0, self.end, 2001)

    @cached_property
    def _solution(self) -> CubicSpline:
        # Integrating for each data set would take longer than fitting it.
        return CubicSpline(self.grid, self.ode.simulate(self.grid, self.initial, self.params))

    def truth(self, times) -> pd.DataFrame:
        return pd.DataFrame(self._solution(times), pd.Index(times, name="time"), list(self.ode.states))

    def sample(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        """Noisy values at `n` times, which are equally spaced unless `random_times`."""
        times = np.sort(rng.uniform(0, self.end, n)) if self.random_times else np.linspace(0, self.end, n)
        exact = self.truth(times)[list(self.observed)]
        return (exact + rng.normal(0, self.sigma, exact.shape)).reset_index()

    def model(self, data: pd.DataFrame, known: bool = False, **options) -> qp.QLPSpline:
        initial = self.initial if known else None
        return qp.QLPSpline(self.ode, data, domain=(0, self.end), initial=initial, **options)

    def fit_paper(self, data: pd.DataFrame, known: bool = False, **options) -> qp.QLPSplineResults:
        """Algorithm 1, from the true parameters unless `options` say otherwise."""
        options = {"start_params": self.params, "start_compliance": START_COMPLIANCE} | options
        return self.model(data, known, knots=self.knots).fit(method="paper", **options)

    def fit_default(self, data: pd.DataFrame, known: bool = False, **options) -> qp.QLPSplineResults:
        return self.model(data, known).fit(**options)


FIRST_ORDER = Design(
    qp.ODE({"x": "(theta1 - 2*theta2*t)*x^2"}),
    params={"theta1": 1.0, "theta2": 1.0},
    initial={"x": 1.0},
    end=2.0,
    observed=("x",),
    sigma=0.045,
    knots=20,
)

VAN_DER_POL = Design(
    qp.ODE({"x1": "theta*(x1 - x1^3/3 - x2)", "x2": "x1/theta"}),
    params={"theta": 1.0},
    initial={"x1": 1.0, "x2": 1.0},
    end=10.0,
    observed=("x1",),
    sigma=0.07,
    knots=150,
)

_HEART = {"b1": 1.5, "b2": 0.1, "kappa": -1.8, "w1": -0.2, "w2": 2.0, "c1": 0.0, "c2": 0.55}
HEARTBEAT = Design(
    qp.ODE(
        {
            "x1": "x2",
            "x2": "kappa*(x1 - w1)*(x1 - w2)*x2 - b1*x1 + c1*(x3 - x1)",
            "x3": "x4",
            "x4": "kappa*(x3 - w1)*(x3 - w2)*x4 - b2*x3 + c2*(x1 - x3)",
        },
        params=list(_HEART),
    ),
    params=_HEART,
    initial={"x1": 1.0, "x2": 1.0, "x3": -0.01, "x4": -0.01},
    end=20.0,
    observed=("x2", "x4"),
    sigma=50**-0.5,
    knots=250,
)
