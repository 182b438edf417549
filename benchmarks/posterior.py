"""The posterior: simulation-based calibration (Talts and others, 2018), and its speed beside Stan."""

import contextlib
import io
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import odeint

import qlpspline as qp
from qlpspline.sampling.diagnostics import bulk_size

TIMES = np.arange(1.0, 9)
PRIORS = {
    "logistic growth": {"r": (0.8, 0.4), "K": (100, 0.5), "x0": (3, 0.5), "s": (0.15, 0.4)},
    "an epidemic's counts": {"beta": (1.8, 0.3), "gamma": (0.5, 0.4), "I.size": (10, 0.7)},
}
"""Each is log-normal, with this median and this spread."""
PELTS = {
    "alpha": "normal(1, 0.5)",
    "beta": "normal(0.05, 0.05)",
    "gamma": "normal(1, 0.5)",
    "delta": "normal(0.05, 0.05)",
    "hare0": "lognormal(log(10), 1)",
    "lynx0": "lognormal(log(10), 1)",
    "sigma_hare": "lognormal(-1, 1)",
    "sigma_lynx": "lognormal(-1, 1)",
}
"""The priors of Carpenter's case study of the lynx and hares (2018)."""
STAN = """
functions {
  vector rates(real t, vector x, real alpha, real beta, real gamma, real delta) {
    return [(alpha - beta * x[2]) * x[1], (delta * x[1] - gamma) * x[2]]';
  }
}
data { int n; array[n - 1] real later; vector[n] hare; vector[n] lynx; }
parameters { real<lower=0> NAMES; }
model {
  array[n - 1] vector[2] x =
    ode_rk45_tol(rates, [hare0, lynx0]', 0, later, 1e-5, 1e-5, 1000, alpha, beta, gamma, delta);
  PRIORS
  hare ~ lognormal(log(append_row(hare0, to_vector(x[:, 1]))), sigma_hare);
  lynx ~ lognormal(log(append_row(lynx0, to_vector(x[:, 2]))), sigma_lynx);
}
""".replace("NAMES", ", ".join(PELTS)).replace("PRIORS", " ".join(f"{k} ~ {v};" for k, v in PELTS.items()))


def growth(rng: np.random.Generator, r: float, K: float, x0: float, s: float) -> tuple[Any, ...]:
    values = K / (1 + (K / x0 - 1) * np.exp(-r * TIMES)) * rng.lognormal(0, s, len(TIMES))
    options = {"initial": {"x": "x0"}, "noise": {"x": "s"}, "transform": {"x": "log"}}
    return {"x": "r*x*(1 - x/K)"}, {"x": values}, options


def epidemic(rng: np.random.Generator, beta: float, gamma: float, size: float) -> tuple[Any, ...]:
    def slope(x: Any, t: float) -> list[float]:
        return [-beta * x[0] * x[1] / 500, beta * x[0] * x[1] / 500 - gamma * x[1]]

    mean = odeint(slope, [497, 3], np.append(0, TIMES))[1:, 1]
    counts, options = rng.negative_binomial(size, size / (size + mean)), {"initial": {"S": 497, "I": 3}}
    return (
        {"S": "-beta*S*I/500", "I": "beta*S*I/500 - gamma*I"},
        {"I": counts},
        options | {"family": "negbinomial"},
    )


def ranks(name: str, rng: np.random.Generator) -> pd.Series:
    """The share of the draws below the truth, which is uniform if the posterior is right."""
    truth = pd.Series({own: rng.lognormal(np.log(median), sd) for own, (median, sd) in PRIORS[name].items()})
    equations, data, options = (growth if "growth" in name else epidemic)(rng, *truth)
    priors = {own: f"lognormal(log({median}), {sd})" for own, (median, sd) in PRIORS[name].items()}
    model = qp.QLPSpline(
        qp.ODE(equations), {"time": TIMES, **data}, domain=(0, None), priors=priors, **options
    )
    return (model.fit(truth).sample(2000, seed=rng, progress=False).draws[truth.index] < truth).mean()


def report(datasets: int, jobs: int) -> None:
    print(f"\nThe posterior: {datasets} data sets of each\n")
    print(
        "| | 50% intervals cover | 95% intervals cover | p for uniform ranks | Not converged |\n"
        + "| --- " * 5
        + "|"
    )
    for number, name in enumerate(PRIORS):
        run = qp.replicate(partial(ranks, name), datasets, seed=500 + number, n_jobs=jobs)
        shares = run.table.dropna()
        covers = (f"{100 * (abs(shares - 0.5) < level / 2).to_numpy().mean():.1f}%" for level in (0.5, 0.95))
        tests = ", ".join(f"{stats.kstest(own, 'uniform').pvalue:.2f}" for _, own in shares.items())
        print(f"| {name} | {' | '.join(covers)} | {tests} | {len(run.failures)} |", flush=True)


def by_qlpspline(pelts: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    began = time.perf_counter()
    model = qp.QLPSpline(
        qp.ODE({"hare": "(alpha - beta*lynx)*hare", "lynx": "(delta*hare - gamma)*lynx"}),
        pelts,
        time="year",
        initial={"hare": "hare0", "lynx": "lynx0"},
        noise={"hare": "sigma_hare", "lynx": "sigma_lynx"},
        transform={"hare": "log", "lynx": "log"},
        priors=PELTS,
        bounds=dict.fromkeys(PELTS, (0, None)),
    )
    posterior = model.fit().sample(seed=1, progress=False)
    assert posterior.converged
    return posterior.draws, time.perf_counter() - began


def by_stan(pelts: pd.DataFrame, start: pd.Series) -> tuple[pd.DataFrame, float]:
    """One chain after another, each from the `start`. Compiling is not counted."""
    import stan

    data = {
        "n": len(pelts),
        "later": (pelts["year"] - pelts["year"][0])[1:].tolist(),
        **pelts[["hare", "lynx"]].to_dict("list"),
    }
    chains, seconds = [], 0.0
    with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
        for seed in range(4):
            model, began = stan.build(STAN, data, random_seed=seed + 1), time.perf_counter()
            chains.append(model.sample(num_chains=1, init=[start.to_dict()]).to_frame()[list(PELTS)])
            seconds += time.perf_counter() - began
    return pd.concat(chains), seconds


def main() -> None:
    warnings.simplefilter("ignore", qp.QLPSplineWarning)
    pelts = qp.datasets.lynx_hare()
    by_qlpspline(pelts)  # for its imports
    own = by_qlpspline(pelts)
    found = {"qlpspline": own, "Stan": by_stan(pelts, own[0].median())}
    assert (abs(found["Stan"][0].median() - own[0].median()) < 0.2 * own[0].std()).all()
    for name, (draws, seconds) in found.items():
        least = min(bulk_size(column.to_numpy().reshape(4, -1)) for _, column in draws.items())
        print(f"{name}: {least:.0f} effective draws in {seconds:.1f} s, or {least / seconds:.0f} a second")


if __name__ == "__main__":
    main()
