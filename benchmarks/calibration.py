"""Do the intervals cover, and does the test of the ODE keep its size? Prints Markdown tables.

    python benchmarks/calibration.py [--datasets 1000] [--jobs 1] [--part exact drift ...]

The designs are the two of Frasso, Jaeger and Lambert, with the initial values known or not. Every fit is
the default one, with no start. The truth and the least-squares reference come from SciPy alone.
Each of the other parts has a module of its own.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import corners
import drifting
import families
import numpy as np
import pandas as pd
import population
import posterior
import smooths
from scipy.integrate import odeint
from scipy.optimize import least_squares

import qlpspline as qp


@dataclass(frozen=True)
class Design:
    """Only the first state is measured, at times drawn uniformly. All parameters and initial values are 1."""

    name: str
    equations: dict[str, str]
    slope: Callable[[Any, float, Any], list[float]]
    end: float
    size: int
    sigma: float

    def solve(self, times: Any, theta: Any, initial: Any, force: float = 0.0) -> Any:
        """`force` is the amplitude of a sine of three periods, added to the first equation."""

        def forced(x: Any, t: float, theta: Any) -> list[float]:
            first, *others = self.slope(x, t, theta)
            return [first + force * np.sin(6 * np.pi * t / self.end), *others]

        if self.slope is first_order and not force:
            return 1 / (theta[1] * times**2 - theta[0] * times + 1 / initial[0])[:, None]
        slope, times = forced if force else self.slope, np.append(0.0, times)
        return odeint(slope, initial, times, (list(theta),), rtol=1e-10, atol=1e-10)[1:]


def first_order(x: Any, t: float, theta: Any) -> list[float]:
    return [(theta[0] - 2 * theta[1] * t) * x[0] ** 2]


def van_der_pol(x: Any, t: float, theta: Any) -> list[float]:
    x1, x2 = x.tolist()
    return [theta[0] * (x1 - x1**3 / 3 - x2), x1 / theta[0]]


DESIGNS = (
    Design("first order", {"x": "(theta1 - 2*theta2*t)*x^2"}, first_order, 2.0, 50, 0.045),
    Design("Van der Pol", {"x1": "theta*(x1 - x1^3/3 - x2)", "x2": "x1/theta"}, van_der_pol, 10.0, 100, 0.07),
)


def fit(design: Design, known: bool, force: float, rng: np.random.Generator) -> tuple[Any, Any, Any]:
    ode = qp.ODE(design.equations)
    times = np.sort(rng.uniform(0, design.end, design.size))
    truth = design.solve(times, np.ones(len(ode.params)), np.ones(len(ode.states)), force)
    values = truth[:, 0] + design.sigma * rng.standard_normal(design.size)
    initial = dict.fromkeys(ode.states, 1.0) if known else None
    model = qp.QLPSpline(ode, {"time": times, ode.states[0]: values}, domain=(0, design.end), initial=initial)
    return model.fit(), times, values


def true_model(design: Design, known: bool, rng: np.random.Generator) -> dict[str, float]:
    results, times, values = fit(design, known, 0.0, rng)
    q, d = len(results.params), len(design.equations)

    def residuals(free: Any) -> Any:
        return design.solve(times, free[:q], np.ones(d) if known else free[q:])[:, 0] - values

    reference = least_squares(residuals, np.ones(q + d * (not known)), method="lm", diff_step=1e-6).x[:q]
    row = {"distance": float((np.abs(results.params - reference) / results.bse).max())}
    for method in ("wald", "profile"):
        limits = results.conf_int(method=method)
        row |= {f"{method} {name}": low <= 1 <= high for name, (low, high) in limits.iterrows()}

    grid = np.linspace(0, design.end, 21)[1:]
    truth = design.solve(grid, np.ones(q), np.ones(d))
    slopes = np.array([design.slope(x, t, np.ones(q)) for x, t in zip(truth, grid, strict=True)])
    curves, derivatives = (results.get_prediction(grid, deriv).summary_frame() for deriv in (0, 1))
    new = truth[:, 0] + design.sigma * rng.standard_normal(len(grid))
    states = list(design.equations)
    for j, state in enumerate(states):
        row[f"band {state}"] = covered(curves.loc[state], "mean", truth[:, j])
        row[f"band {state}′"] = covered(derivatives.loc[state], "mean", slopes[:, j])
    row["new measurement"] = covered(curves.loc[states[0]], "obs", new)
    return row | {"size": results.lack_of_fit(199, seed=rng).pvalue <= 0.05}


def covered(frame: pd.DataFrame, kind: str, truth: Any) -> float:
    return float(((frame[f"{kind}_ci_lower"] <= truth) & (truth <= frame[f"{kind}_ci_upper"])).mean())


def forced_model(design: Design, known: bool, force: float, rng: np.random.Generator) -> dict[str, float]:
    return {"power": fit(design, known, force, rng)[0].lack_of_fit(199, seed=rng).pvalue <= 0.05}


def force_of_twice_the_noise(design: Design) -> float:
    """The amplitude at which the forcing swings the measured curve by 2σ either way."""
    grid, ones = np.linspace(0, design.end, 400), np.ones(len(design.equations))
    pushed, plain = (design.solve(grid, np.ones(2), ones, force)[:, 0] for force in (1e-3, 0.0))
    return float(1e-3 * 2 * design.sigma / (np.ptp(pushed - plain) / 2))


def report(datasets: int, jobs: int) -> None:
    run = partial(qp.replicate, n=datasets, n_jobs=jobs)
    for number, design in enumerate(DESIGNS):
        force, columns = force_of_twice_the_noise(design), []
        for known in (False, True):
            seed = 4 * number + 2 * known
            true = run(partial(true_model, design, known), seed=seed)
            wrong = run(partial(forced_model, design, known, force), seed=seed + 1)
            shares = (
                pd.concat([true.table.drop(columns="distance"), wrong.table], axis=1).astype(float).mean()
            )
            column = {"largest distance from least squares, s.e.": f"{true.table['distance'].max():.4f}"}
            column |= {name: f"{100 * share:.1f}%" for name, share in shares.items()}
            columns.append(column | {"failed fits": str(len(true.failures) + len(wrong.failures))})
        print(f"\n{design.name}: {datasets} data sets of {design.size}; forcing amplitude {force:.3g}\n")
        print("| initial values | unknown | known |\n| --- | --- | --- |")
        for name in columns[0]:
            print(f"| {name} | {columns[0][name]} | {columns[1][name]} |", flush=True)


def main() -> None:
    parts = {
        "exact": report,
        "drift": drifting.report,
        "families": families.report,
        "random": population.report,
        "posterior": posterior.report,
        "corners": corners.report,
        "smooths": smooths.report,
    }
    parser = argparse.ArgumentParser(description="Coverage, size and power by simulation.")
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    for part in options.part:
        parts[part](options.datasets, options.jobs)


if __name__ == "__main__":
    main()
