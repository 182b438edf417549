"""Systems with process noise, and the part of the calibration benchmark that fits them.

The paths come from Heun's method on fine steps, which shares nothing with the package.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import qlpspline as qp

STEPS = 25
"""Between two measurements."""


@dataclass(frozen=True)
class Drifting:
    """With `logged`, both kinds of noise are relative, and `slope` is that of the logarithms."""

    name: str
    equations: dict[str, str]
    slope: Callable[..., list[Any]]
    params: dict[str, float]
    initial: tuple[float, ...]
    process_noise: tuple[float, ...]
    sigma: float
    end: float
    size: int
    measured: int = 1
    logged: bool = False
    runs: int = 1

    @property
    def times(self) -> Any:
        return np.linspace(0, self.end, self.size)

    def paths(self, rng: np.random.Generator, drift: float = 1.0, size: int | None = None) -> Any:
        """[time, state, run], on the scale of the noise."""
        x = np.tile(np.log(self.initial) if self.logged else self.initial, (self.runs, 1)).T.astype(float)
        step, path = self.end / (self.size - 1) / STEPS, [x]
        spread = drift * np.sqrt(step) * np.array(self.process_noise)[:, None]

        def slope(x: Any) -> Any:
            return np.array(self.slope(*(np.exp(x) if self.logged else x), **self.params))

        for kicks in spread * rng.standard_normal(((size or self.size) - 1, STEPS, *x.shape)):
            for kick in kicks:
                first = slope(x)
                x = x + kick + step * (first + slope(x + step * first + kick)) / 2
            path.append(x)
        return np.array(path)

    def measure(self, paths: Any, rng: np.random.Generator) -> pd.DataFrame:
        values = paths[: self.size, : self.measured].transpose(1, 2, 0).reshape(self.measured, -1)
        values = values + self.sigma * rng.standard_normal(values.shape)
        columns = dict(zip(self.equations, np.exp(values) if self.logged else values, strict=False))
        runs = {"run": np.repeat(np.arange(self.runs), self.size)} if self.runs > 1 else {}
        return pd.DataFrame({"time": np.tile(self.times, self.runs), **runs, **columns})

    def model(self, data: pd.DataFrame) -> qp.QLPSpline:
        options: dict[str, Any] = {"group": "run"} if self.runs > 1 else {}
        if self.logged:
            states = list(self.equations)
            options |= {"positive": states, "transform": dict.fromkeys(states[: self.measured], "log")}
        return qp.QLPSpline(qp.ODE(self.equations), data, **options)


def relaxation(x: Any, k: float, m: float) -> list[Any]:
    return [k * (m - x)]


def oscillator(x: Any, v: Any, a: float, b: float) -> list[Any]:
    return [v, -a * x - b * v]


def logistic(n: Any, r: float, K: float) -> list[Any]:
    return [r * (1 - n / K)]


def predation(prey: Any, predator: Any, a: float, b: float, c: float, e: float) -> list[Any]:
    return [a - b * predator, e * prey - c]


def van_der_pol(x1: Any, x2: Any, theta: float) -> list[Any]:
    return [theta * (x1 - x1**3 / 3 - x2), x1 / theta]


# fmt: off
DRIFTING = (
    Drifting("relaxation", {"x": "k*(m - x)"}, relaxation,
             {"k": 0.5, "m": 2.0}, (8.0,), (0.3,), 0.1, 25, 101),
    Drifting("oscillator", {"x": "v", "v": "-a*x - b*v"}, oscillator,
             {"a": 2.0, "b": 0.2}, (2.0, 0.0), (0.0, 0.2), 0.1, 25, 101),
    Drifting("logistic", {"n": "r*n*(1 - n/K)"}, logistic,
             {"r": 0.8, "K": 100.0}, (2.0,), (0.1,), 0.05, 10, 26, logged=True, runs=4),
    Drifting("predator and prey", {"prey": "prey*(a - b*predator)", "predator": "predator*(e*prey - c)"},
             predation, {"a": 0.55, "b": 0.028, "c": 0.8, "e": 0.024}, (30.0, 4.0), (0.1, 0.1), 0.1, 30, 61,
             measured=2, logged=True),
    Drifting("Van der Pol", {"x1": "theta*(x1 - x1^3/3 - x2)", "x2": "x1/theta"}, van_der_pol,
             {"theta": 1.0}, (1.0, 1.0), (0.1, 0.1), 0.07, 25, 101),
)
# fmt: on
AHEAD = 8
"""Measurements beyond the record, at the last of which the forecast is judged."""


def drifts(results: qp.QLPSplineResults) -> bool:
    return any('compliance="ml"' in note for note in results.notes)


def with_drift(design: Drifting, rng: np.random.Generator) -> dict[str, float]:
    paths = design.paths(rng, size=design.size + AHEAD)
    model, truth = design.model(design.measure(paths, rng)), pd.Series(design.params)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qp.QLPSplineWarning)  # The default's failures are part of its record.
        default = model.fit()
    marginal = model.fit(compliance="ml")
    row: dict[str, float] = {"noted": drifts(default)}
    true = (np.exp(paths) if design.logged else paths)[:, 0, 0]
    times = np.append(design.times[1:], design.end + AHEAD * design.times[1])
    for kind, results in (("default", default), ("ml", marginal)):
        limits = results.conf_int()
        for name, value in truth.items():
            row[f"{kind} covers {name}"] = limits.loc[name, 0] <= value <= limits.loc[name, 1]
            row[f"{kind} error {name}"] = results.params[name] / value - 1
        bands = results.get_forecast(times, group=0 if design.runs > 1 else None).summary_frame()
        band, own = bands.loc[results.model.ode.states[0]], np.append(true[1 : design.size], true[-1])
        inside = ((band["mean_ci_lower"] <= own) & (own <= band["mean_ci_upper"])).to_numpy()
        row |= {f"{kind} band": inside[:-1].mean(), f"{kind} forecast": inside[-1]}
    return row


def without_drift(design: Drifting, rng: np.random.Generator) -> dict[str, float]:
    model = design.model(design.measure(design.paths(rng, drift=0.0), rng))
    return {"noted": drifts(model.fit())}


def report(datasets: int, jobs: int) -> None:
    columns = {}
    for number, design in enumerate(DRIFTING):
        run = qp.replicate(partial(with_drift, design), datasets, seed=100 + number, n_jobs=jobs)
        exact = qp.replicate(partial(without_drift, design), datasets, seed=200 + number, n_jobs=jobs)
        table, column = run.table.astype(float), {}
        for kind in ("default", "ml"):
            errors = np.sqrt((table.filter(like=f"{kind} error") ** 2).mean())
            column[f"{kind}: intervals cover, %"] = _percent(*table.filter(like=f"{kind} covers").mean())
            column[f"{kind}: root mean square error, %"] = _percent(*errors)
            column[f"{kind}: band, forecast cover, %"] = _percent(
                *table[[f"{kind} band", f"{kind} forecast"]].mean()
            )
        column["note with drift, without, %"] = _percent(table["noted"].mean(), exact.table["noted"].mean())
        columns[design.name] = column | {"failed fits": str(len(run.failures) + len(exact.failures))}
    print(f"\nProcess noise: {datasets} data sets of each\n\n| | {' | '.join(columns)} |")
    print("| --- " * (len(columns) + 1) + "|")
    for name, cells in pd.DataFrame(columns).iterrows():
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _percent(*shares: float) -> str:
    return ", ".join(f"{100 * share:.1f}" for share in shares)
