"""The default search on the networks, beside least squares on the logarithms around LSODA."""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import sympy
from networks import HIGHEST, LOWEST, Network, all_networks
from scipy.integrate import odeint
from scipy.optimize import least_squares

STARTS = 10
Fitter = Callable[[dict[str, float]], dict[str, float] | None]


def plain(network: Network) -> Fitter:
    names = {name: sympy.Symbol(name) for name in [*network.equations, *network.truth]}
    slopes = [sympy.sympify(text.replace("^", "**"), names) for text in network.equations.values()]
    arguments = [[names[name] for name in part] for part in (network.equations, network.truth)]
    f, times = sympy.lambdify(arguments, slopes, "math", cse=True), np.append(0, network.times)

    def residuals(logs: np.ndarray) -> np.ndarray:
        p, initial = np.exp(logs).tolist(), list(network.initial.values())
        try:
            states = odeint(
                lambda x, _: f(x.tolist(), p), initial, times, rtol=1e-9, atol=1e-11, mxstep=20_000
            )
        except (ArithmeticError, TypeError):
            return np.full(network.logs.size, 1e3)
        return np.nan_to_num(network.read(states[1:]) - network.logs, nan=1e3).clip(-1e3, 1e3).ravel()

    def jacobian(logs: np.ndarray) -> np.ndarray:
        return (
            np.array([residuals(logs + 1e-5 * unit) for unit in np.eye(len(logs))]) - residuals(logs)
        ).T / 1e-5

    def fit(start: dict[str, float]) -> dict[str, float]:
        bounds = np.log([LOWEST, HIGHEST])
        found = least_squares(
            residuals, np.log(list(start.values())), jacobian, bounds, ftol=1e-6, max_nfev=300
        )
        return dict(zip(start, np.exp(found.x), strict=True))

    return fit


def own(network: Network, n_starts: int | None) -> Fitter:
    def fit(start: dict[str, float]) -> dict[str, float] | None:
        results = network.model().fit(start, n_starts=n_starts)
        return results.params.to_dict() if results.converged else None

    return fit


def measure(network: Network) -> pd.DataFrame:
    """A fit is right if it is within 1 of the highest log-likelihood that any has reached."""
    fitters = {"default": own(network, None), "one start": own(network, 1), "plain": plain(network)}
    rows = []
    for seed in range(STARTS):
        for name, fit in fitters.items():
            began = time.process_time()
            found = fit(network.start(seed))
            rows.append((name, time.process_time() - began, network.llf(found) if found else -np.inf))
    table = pd.DataFrame(rows, columns=["fit", "seconds", "llf"])
    table["right"] = table.llf > table.llf.max() - 1
    return table.groupby("fit", sort=False).agg(right=("right", "sum"), seconds=("seconds", "median"))


def main() -> None:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        table = pd.concat({network.name: measure(network) for network in all_networks()})
    print(f"\nRight out of {STARTS}, and the median time:\n{table.unstack(sort=False).round(2).to_string()}")
