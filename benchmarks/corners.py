"""Intervals and tests where their assumptions are weakest: few data, low counts, a bound, a cusp, a jump.

Each corner draws one data set from a closed form, and says whether the truth was held.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import qlpspline as qp

DECAY, LEVEL = qp.ODE({"x": "-k*x"}), qp.ODE({"x": "0*x"})
Outcome = tuple[float, Any]
"""The share of the intervals that held the truth, and the fit."""


def holds(limits: Any, truth: Any) -> float:
    low, high = np.asarray(limits).T
    return float(np.mean((low <= truth) & (truth <= high)))


def decaying(rng: np.random.Generator, rate: float, sigma: float, **options: Any) -> Any:
    times = np.arange(1.0, 9)
    data = {"time": times, "x": rng.normal(10 * np.exp(-rate * times), sigma)}
    return qp.QLPSpline(DECAY, data, domain=(0, None), **options).fit()


def few_data(rng: np.random.Generator) -> Outcome:
    results = decaying(rng, 0.3, 0.5, noise={"x": "s"})
    return holds(results.conf_int().loc["k"], 0.3), results


def near_a_bound(rng: np.random.Generator) -> Outcome:
    results = decaying(rng, 0.01, 0.7, bounds={"k": (0, None)})
    return holds(results.profile("k").interval, 0.01), results


def at_a_cusp(rng: np.random.Generator) -> Outcome:
    rate = rng.laplace(0.3, 0.02)
    results = decaying(rng, rate, 1.0, initial={"x": 10}, priors={"k": "double_exponential(0.3, 0.02)"})
    return holds(results.conf_int().loc["k"], rate), results


def low_counts(likelihood: str, rng: np.random.Generator) -> Outcome:
    data = {"plot": range(100), "time": np.ones(100), "x": rng.poisson(rng.lognormal(np.log(0.2), 1.5, 100))}
    options: dict[str, Any] = {"group": "plot", "domain": (0, None), "initial": {"x": 0}, "family": "poisson"}
    results = qp.QLPSpline(qp.ODE({"x": "rate"}), data, random=["rate"], **options).fit(likelihood=likelihood)
    return holds(results.conf_int().loc["rate"], 0.2), results


def future_count(rng: np.random.Generator) -> Outcome:
    counts = rng.poisson(200 * np.exp(np.cumsum(rng.normal(0, 0.2, 45))))
    data = {"time": np.arange(30.0), "y": counts[:30]}
    results = qp.QLPSpline(qp.ODE({"x": "0"}), data, observe={"y": "exp(x)"}, family="poisson").fit(
        compliance="ml"
    )
    return holds(
        results.get_forecast([44]).summary_frame().loc["y"].filter(like="obs_ci"), counts[44]
    ), results


def jumping(rng: np.random.Generator, size: float) -> tuple[Any, Any, Any]:
    times = np.arange(1.0, 21)
    true = 5 + size * (times > 10.5)
    data = {"time": times, "x": rng.normal(true)}
    return true, data, qp.QLPSpline(LEVEL, data, events=qp.Event("when", add={"x": "size"})).fit()


def band_across_a_jump(rng: np.random.Generator) -> Outcome:
    true, _, results = jumping(rng, 2.0)
    return holds(results.get_prediction().summary_frame().filter(like="mean_ci"), true), results


def no_jump(rng: np.random.Generator) -> Outcome:
    _, data, results = jumping(rng, 0.0)
    return results.compare_lr_test(qp.QLPSpline(LEVEL, data).fit()).pvalue > 0.05, results


CORNERS: dict[str, Callable[[np.random.Generator], Outcome]] = {
    "A rate from 8 points, with σ named": few_data,
    "The profile of a rate near its bound": near_a_bound,
    "A rate under a prior with a cusp": at_a_cusp,
    "A typical rate from one low count a subject": partial(low_counts, "laplace"),
    'The same with `likelihood="exact"`': partial(low_counts, "exact"),
    "A count 15 steps ahead, with process noise": future_count,
    "The band across a jump of 2σ at an estimated time": band_across_a_jump,
    "`compare_lr_test` keeps the true null of no jump": no_jump,
}


def tried(name: str, rng: np.random.Generator) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qp.QLPSplineWarning)
        share, results = CORNERS[name](rng)
    is_noted = any("is approximate" in note for note in results.notes)
    return {"covers": share, "noted": is_noted, "unconverged": not results.converged}


def report(datasets: int, jobs: int) -> None:
    print(f"\nHard corners: {datasets} data sets of each, in %\n")
    print("| | Covers | Note of approximation | Not converged | Errors |\n" + "| --- " * 5 + "|")
    for number, name in enumerate(CORNERS):
        run = qp.replicate(partial(tried, name), datasets, seed=600 + number, n_jobs=jobs)
        shares = (100 * run.table.astype(float).mean()).map("{:.1f}".format)
        print(f"| {name} | {' | '.join(shares)} | {len(run.failures)} |", flush=True)
