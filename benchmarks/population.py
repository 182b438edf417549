"""Random parameters: their intervals, their speed beside nlme, and their cost in the number of subjects.

The data come from the closed form of an oral dose. The comparison needs R with nlme and deSolve.
"""

import time
import tracemalloc
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from timing import in_turn

import qlpspline as qp
from qlpspline.api.extension import spreads, unwrap

ORAL = qp.ODE({"gut": "-ka*gut", "body": "ka*gut - CL/V*body"})
TYPICAL = pd.Series({"ka": 1.5, "CL": 2.8, "V": 32.0})
SPREADS = pd.Series({"ka": 0.5, "CL": 0.3, "V": 0.2})
HOURS = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
START = {"ka": 1.0, "CL": 2.0, "V": 40.0}
DESIGNS: dict[str, tuple[int, dict[str, Any], str]] = {
    "8 samples each, even noise": (8, {}, "laplace"),
    "3 samples each, proportional noise": (3, {"noise": {"conc": "cv*conc"}}, "laplace"),
    'The same with `likelihood="exact"`': (3, {"noise": {"conc": "cv*conc"}}, "exact"),
}
NLME = """
library(nlme)
rates <- function(t, x, p) list(c(-p[1] * x[1], p[1] * x[1] - p[2] / p[3] * x[2]))
solved <- function(Time, Subject, amount, lka, lCL, lV) {
  found <- numeric(length(Time))
  for (rows in split(seq_along(Time), Subject, drop = TRUE)) {
    p <- exp(c(lka[rows[1]], lCL[rows[1]], lV[rows[1]]))
    found[rows] <- deSolve::lsoda(c(amount[rows[1]], 0), Time[rows], rates, p, 1e-10, 1e-10)[, 3] / p[3]
  }
  found
}
theoph <- transform(as.data.frame(Theoph), amount = Dose * Wt)
seconds <- system.time(fit <- nlme(
  conc ~ solved(Time, Subject, amount, lka, lCL, lV), theoph, lka + lCL + lV ~ 1, pdDiag(lka + lCL + lV ~ 1),
  groups = ~Subject, start = log(c(lka = 1, lCL = 2, lV = 40)), control = list(pnlsTol = 0.01)
))[["elapsed"]]
invisible(list(seconds = seconds, typical = unname(exp(fixef(fit))), data = theoph))
"""


def model(data: pd.DataFrame, **options: Any) -> qp.QLPSpline:
    setup = {"group": "Subject", "initial": {"gut": "amount", "body": 0}, "observe": {"conc": "body/V"}}
    return qp.QLPSpline(
        ORAL, data, time="Time", domain=(0, None), random=list(SPREADS.index), **setup, **options
    )


def study(
    rng: np.random.Generator, subjects: int, samples: int = 8, proportional: bool = False
) -> pd.DataFrame:
    ka, clearance, volume = (TYPICAL.to_numpy() * np.exp(rng.normal(0, SPREADS, (subjects, 3)))).T[..., None]
    times, ke = rng.permuted(np.tile(HOURS, (subjects, 1)), axis=1)[:, :samples], clearance / volume
    mean = 320 / volume * ka / (ka - ke) * (np.exp(-ke * times) - np.exp(-ka * times))
    values = rng.normal(mean, 0.1 * mean if proportional else 0.5)
    subject = np.repeat(np.arange(subjects), samples)
    return pd.DataFrame({"Subject": subject, "Time": times.ravel(), "conc": values.ravel(), "amount": 320})


def covers(name: str, rng: np.random.Generator) -> dict[str, float]:
    samples, options, likelihood = DESIGNS[name]
    results = model(study(rng, 30, samples, bool(options)), **options).fit(START, likelihood=likelihood)
    limits, own = results.conf_int().loc[TYPICAL.index], spreads(unwrap(results))
    typical, spread = TYPICAL.between(limits[0], limits[1]), SPREADS.between(own["lower"], own["upper"])
    noted = {"noted": float(any("is approximate" in note for note in results.notes))}
    return typical.add_prefix("typical ").to_dict() | spread.add_prefix("spread ").to_dict() | noted


def report(datasets: int, jobs: int) -> None:
    print(f"\nRandom parameters: {datasets} studies of 30 subjects, in %\n")
    print(
        "| | Typical ka, CL, V | Their spreads | Note of approximation | Failed fits |\n" + "| --- " * 5 + "|"
    )
    for number, name in enumerate(DESIGNS):
        run = qp.replicate(partial(covers, name), datasets, seed=400 + min(number, 1), n_jobs=jobs)
        shares = (100 * run.table.astype(float).mean()).map("{:.1f}".format)
        cells = (", ".join(shares.filter(like=kind)) for kind in ("typical", "spread", "noted"))
        print(f"| {name} | {' | '.join(cells)} | {len(run.failures)} |", flush=True)


def beside_nlme() -> None:
    import rbridge

    theirs = rbridge.run_r(NLME)
    results = model(theirs["data"]).fit(START)
    assert (abs(results.params - theirs["typical"]) < 0.3 * results.bse).all()
    own = in_turn({"own": lambda: model(theirs["data"]).fit(START)})["own"]
    seconds = min(theirs["seconds"], rbridge.run_r(NLME)["seconds"])
    print(
        f"Theophylline: {own:.2f} s, and {seconds:.1f} s by nlme around deSolve ({seconds / own:.1f} times)"
    )


def main() -> None:
    warnings.simplefilter("ignore", qp.QLPSplineWarning)
    beside_nlme()
    for subjects in (100, 1000):
        data, began = study(np.random.default_rng(0), subjects), time.perf_counter()
        assert model(data).fit(START).converged
        seconds = time.perf_counter() - began
        tracemalloc.start()
        model(data).fit(START)
        print(f"{subjects} subjects: {seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
