"""Partial differential equations, against least squares around banded LSODA on an even grid.

The peer is second-order finite volumes, on the coarsest grid whose estimates are within 0.05 standard errors
of those on a very fine one. It is not charged for finding that grid. Both sides start from the same values.
"""

import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares
from timing import best_of_three

import qlpspline as qp

CELLS = [int(10 * 2 ** (k / 2)) for k in range(16)]
FINEST, AS_ACCURATE = 4000, 0.05
DAYS = np.arange(61.0)
WEATHER = 15 + 8 * np.sin(DAYS / 9) + np.random.default_rng(0).normal(0, 2, len(DAYS))


def integrated(slope: Callable[..., Any], start: Any, times: Any, **options: Any) -> Any:
    path = odeint(
        slope, start, np.append(0.0, times), ml=1, mu=1, rtol=1e-6, atol=1e-8, mxstep=50_000, **options
    )
    return path[1:]


def centres(length: float, n: int) -> Any:
    return (np.arange(n) + 0.5) * length / n


def read(path: Any, length: float, places: Any) -> Any:
    return np.array([np.interp(places, centres(length, path.shape[1]), row) for row in path]).ravel()


def column(n: int, times: Any, places: Any, D: float, v: float) -> Any:
    h, flux = 40 / n, np.full(n + 1, v)

    def slope(c: Any, t: float) -> Any:
        flux[1:-1], flux[-1] = (v / 2 + D / h) * c[:-1] + (v / 2 - D / h) * c[1:], v * c[-1]
        return (flux[:-1] - flux[1:]) / h

    return read(integrated(slope, np.zeros(n), times), 40, places)


def invasion(n: int, times: Any, places: Any, D: float, r: float) -> Any:
    h, flux = 100 / n, np.zeros(n + 1)

    def slope(u: Any, t: float) -> Any:
        flux[1:-1] = u[1:] - u[:-1]
        return D / h**2 * (flux[1:] - flux[:-1]) + r * u * (1 - u)

    return read(integrated(slope, np.clip(10 / h - np.arange(n), 0, 1), times), 100, places)


def bead(n: int, times: Any, places: Any, D: float, load: float) -> Any:
    radii, flux = np.linspace(0, 1, n + 1), np.zeros(n + 1)
    volumes, conductance = np.diff(radii**3) / 3, D * n * radii**2

    def slope(c: Any, t: float) -> Any:
        flux[1:-1], flux[-1] = c[1:] - c[:-1], -2 * c[-1]
        return np.diff(conductance * flux) / volumes

    return load * (1 - 3 * integrated(slope, np.ones(n), times) @ volumes)


def soil(n: int, times: Any, places: Any, kappa: float) -> Any:
    h, flux = 200 / n, np.zeros(n + 1)

    def slope(T: Any, t: float) -> Any:
        flux[0], flux[1:-1] = 2 * (T[0] - np.interp(t, DAYS, WEATHER)), T[1:] - T[:-1]
        return kappa / h**2 * (flux[1:] - flux[:-1])

    return read(integrated(slope, np.full(n, 15.0), times), 200, places)


@dataclass(frozen=True)
class Case:
    pde: qp.PDE
    options: dict[str, Any]
    plain: Callable[..., Any]
    truth: dict[str, float]
    times: Any
    places: Any
    sigma: float

    def data(self) -> pd.DataFrame:
        values = self.plain(FINEST, self.times, self.places, *self.truth.values())
        frame = pd.MultiIndex.from_product([self.times, self.places], names=["time", "x"]).to_frame(
            index=False
        )
        return frame.assign(y=np.random.default_rng(1).normal(values, self.sigma))

    def fit_plain(self, n: int, data: pd.DataFrame, start: Any) -> Any:
        def residuals(p: Any) -> Any:
            return self.plain(n, self.times, self.places, *p) - data["y"].to_numpy()

        return least_squares(residuals, start, diff_step=1e-3, x_scale=start, xtol=1e-5, ftol=1e-6).x


CASES = {
    "a tracer in a column": Case(
        qp.PDE(
            {"c": "D*dxx(c) - v*dx(c)"}, space={"x": (0, 40)},
            boundary={"x=0": "v*c - D*dx(c) = v", "x=40": "dx(c) = 0"},
        ),
        {"initial": {"c": 0}, "observe": {"y": "c"}},
        column, {"D": 0.1, "v": 2.0}, np.linspace(3, 18, 61), [10.0, 20.0, 30.0], 0.01,
    ),
    "an invading population": Case(
        qp.PDE({"u": "D*dxx(u) + r*u*(1 - u)"}, space={"x": (0, 100)}),
        {"initial": {"u": "x < 10"}, "observe": {"y": "u"}},
        invasion, {"D": 1.0, "r": 1.0}, np.array([5.0, 10, 20, 30]), np.linspace(2, 98, 49), 0.02,
    ),
    "release from a bead": Case(
        qp.PDE({"c": "D*laplace(c)"}, space={"r": (0, 1)}, geometry="sphere", boundary={"r=1": "c = 0"}),
        {"initial": {"c": 1}, "observe": {"y": "load*(1 - mean(c))"}},
        bead, {"D": 0.002, "load": 100.0}, np.geomspace(0.1, 200, 15), [0.0], 0.5,
    ),
    "heat in soil, with daily weather": Case(
        qp.PDE({"T": "kappa*dxx(T)"}, space={"x": (0, 200)}, boundary={"x=0": "T = top"}, inputs=["top"]),
        {"initial": {"T": 15}, "observe": {"y": "T"}, "inputs": {"top": qp.Input(DAYS, WEATHER)}},
        soil, {"kappa": 300.0}, DAYS[1:], [5.0, 10.0, 20.0, 50.0], 0.1,
    ),
}  # fmt: skip


def compare(name: str, case: Case) -> float:
    data, start = case.data(), np.array(list(case.truth.values())) * [1.5, 0.8][: len(case.truth)]

    def ours() -> qp.QLPSplineResults:
        return qp.QLPSpline(case.pde, data, domain=(0, None), **case.options).fit(
            dict(zip(case.truth, start, strict=True))
        )

    results = ours()
    params, errors = (each[list(case.truth)].to_numpy() for each in (results.params, results.bse))
    exact = case.fit_plain(FINEST, data, params)
    n = next(
        n
        for n in [*CELLS, FINEST]
        if np.abs((case.fit_plain(n, data, exact) - exact) / errors).max() < AS_ACCURATE
    )
    own, plain = best_of_three(ours), best_of_three(lambda: case.fit_plain(n, data, start))
    off = np.abs((params - exact) / errors).max()
    print(f"| {name} | {own:.2f} | {off:.3f} | {n} | {plain:.2f} | {plain / own:.1f} |", flush=True)
    return plain / own


def rectangle() -> None:
    pde = qp.PDE(
        {"u": "D*laplace(u) + r*u*(1 - u)"}, space={"x": (0, 1), "y": (0, 2)}, boundary={"x=0": "u = 0"}
    )
    first, at = (
        {"u": "x*exp(-4*((x - 0.6)^2 + (y - 0.7)^2))"},
        {"x": np.linspace(0.1, 1, 8), "y": np.linspace(0, 2, 12)},
    )
    data = pde.simulate([0, 0.3, 1, 2, 3], first, {"D": 0.05, "r": 1.5}, at=at).drop(0.0).reset_index()
    data["u"] = np.random.default_rng(1).normal(data["u"], 0.02)
    model = qp.QLPSpline(pde, data, domain=(0, None), initial=first)
    seconds = best_of_three(model.fit)
    tracemalloc.start()
    converged = model.fit().converged
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(
        f"A rectangle, {len(data)} measurements, no start: {seconds:.1f} s, {peak:.0f} MB, converged "
        f"{converged}"
    )


def main() -> None:
    print("\nPartial differential equations\n")
    print(
        "| | Seconds | Standard errors off | Plain cells | Plain seconds | Times as long |\n"
        + "| --- " * 6
        + "|"
    )
    with warnings.catch_warnings(action="ignore"):
        ratios = [compare(name, case) for name, case in CASES.items()]
        print(f"\nGeometric mean: {np.exp(np.mean(np.log(ratios))):.1f}")
        rectangle()


if __name__ == "__main__":
    main()
