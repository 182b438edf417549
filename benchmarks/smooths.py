"""Unknown functions: do bands and intervals cover, and does the test against a constant keep its size?

The truth comes from SciPy alone, and every fit is the default one with no start. Each system is simulated
with its function, and again with a constant in its place. `main` times an epidemic against the length of its
record.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from timing import best_of_three

import qlpspline as qp

Function = Callable[[Any], Any]


def solved(slope: Callable[[Any, float], list[float]], initial: list[float], times: Any) -> Any:
    return odeint(slope, initial, np.append(0.0, times), rtol=1e-9, atol=1e-10, mxstep=10_000)[1:]


def epidemic(u: Function, rng: np.random.Generator, weeks: int = 60, people: float = 1e7) -> qp.QLPSpline:
    def slope(x: Any, t: float) -> list[float]:
        new = u(t) * x[0] * x[1] / people
        return [-new, new - x[1], new]

    times = np.arange(1.0, weeks + 1)
    mean = np.diff(solved(slope, [people, 100, 0], times)[:, 2], prepend=0.0)
    return qp.QLPSpline(
        qp.ODE({"S": "-new", "I": "new - I"}, define={"new": f"u*S*I/{people}"}, inputs=["u"]),
        {"time": times, "cases": rng.negative_binomial(30, 30 / (30 + mean))},
        domain=(0, None),
        initial={"S": people, "I": "I0"},
        observe={"cases": "total(new)"},
        family="negbinomial",
        inputs={"u": qp.Smooth(positive=True)},
    )


def predation(u: Function, rng: np.random.Generator) -> qp.QLPSpline:
    def slope(x: Any, t: float) -> list[float]:
        eaten = u(x[0]) * x[0] * x[1]
        return [x[0] * (1 - x[0] / 6) - eaten, 0.6 * eaten - 0.35 * x[1]]

    times = np.arange(0.5, 30.1, 0.5)
    prey, predators = rng.normal(solved(slope, [4, 0.6], times), 0.1).T
    ode = qp.ODE(
        {"x": "r*x*(1 - x/6) - eaten", "y": "0.6*eaten - m*y"}, define={"eaten": "u(x)*x*y"}, inputs=["u"]
    )
    return qp.QLPSpline(
        ode, {"time": times, "x": prey, "y": predators}, inputs={"u": qp.Smooth(positive=True)}
    )


def release(u: Function, rng: np.random.Generator) -> qp.QLPSpline:
    """One group has an injection, which shows the elimination, and the other a depot."""
    times = np.linspace(0.5, 12, 24)
    injected = 10 * np.exp(-0.5 * times)
    depot = solved(lambda x, t: [u(t) - 0.5 * x[0]], [0], times)[:, 0]
    data = pd.DataFrame({"time": np.tile(times, 2), "depot": np.repeat([0, 1], len(times))})
    data = data.assign(x=rng.normal(np.append(injected, depot), 0.2), run=data["depot"])
    ode = qp.ODE({"x": "depot*u - k*x"}, inputs=["depot", "u"])
    return qp.QLPSpline(
        ode, data, group="run", domain=(0, None), initial={"x": "dose*(1 - depot)"}, inputs={"u": qp.Smooth()}
    )


def seasons(u: Function, rng: np.random.Generator) -> qp.QLPSpline:
    times = np.arange(1.0, 73)
    mean = solved(lambda x, t: [x[0] * (u(t) - 0.002 * x[0])], [10], times)[:, 0]
    ode = qp.ODE({"x": "x*(u - c*x)"}, inputs=["u"])
    data = {"time": times, "x": rng.poisson(mean)}
    return qp.QLPSpline(ode, data, family="poisson", inputs={"u": qp.Smooth(period=12)})


def clearance(u: Function, rng: np.random.Generator) -> qp.QLPSpline:
    times, frames = np.arange(1.0, 11), []
    for dose in (2.0, 6.0, 15.0):
        path = solved(lambda x, t: [-x[0], x[0] - u(x[1]) * x[1]], [dose, 0], times / 1.5)[:, 1]
        frames.append(
            pd.DataFrame({"time": times / 1.5, "x": rng.lognormal(np.log(path), 0.08), "dose": dose})
        )
    return qp.QLPSpline(
        qp.ODE({"gut": "-ka*gut", "x": "ka*gut - u(x)*x"}, inputs=["u"]),
        pd.concat(frames).assign(run=lambda frame: frame["dose"]),
        group="run",
        domain=(0, None),
        initial={"gut": "dose", "x": 0},
        transform={"x": "log"},
        inputs={"u": qp.Smooth(positive=True, monotone="decreasing")},
    )


@dataclass(frozen=True)
class System:
    model: Callable[[Function, np.random.Generator], qp.QLPSpline]
    function: Function
    constant: float
    at: tuple[float, float]
    """The range over which the band is judged."""
    params: dict[str, float]


SYSTEMS = {
    "transmission, from counts": System(
        epidemic, lambda t: 1.1 + 0.3 * np.cos(t / 6), 1.1, (0, 60), {"I0": 100, "log(I0)": np.log(100)}
    ),
    "attack rate, of the prey": System(
        predation, lambda x: 1 / (1.5 + x), 0.3, (0.8, 4), {"r": 1, "m": 0.35}
    ),
    "release from a depot": System(
        release, lambda t: 3 * t * np.exp(-t / 2), 1.0, (0, 12), {"k": 0.5, "dose": 10}
    ),
    "seasonal growth, periodic": System(
        seasons, lambda t: 0.05 + 0.25 * np.exp(np.sin(np.pi * t / 6)), 0.3, (1, 12), {"c": 0.002}
    ),
    "clearance, monotone": System(clearance, lambda x: 2 / (3 + x), 0.4, (0.2, 10), {"ka": 1}),
}


def tried(name: str, rng: np.random.Generator) -> dict[str, float]:
    system = SYSTEMS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qp.QLPSplineWarning)
        results = system.model(system.function, rng).fit()
        null = system.model(lambda at: system.constant + 0 * at, rng).fit()
    band = results.smooth("u", at := np.linspace(*system.at, 25))
    limits = results.derive({name: name for name in system.params})
    truth = system.function(at)
    return {
        "band": np.mean((band["lower"] <= truth) & (truth <= band["upper"])),
        **{
            name: limits["lower"][name] <= value <= limits["upper"][name]
            for name, value in system.params.items()
        },
        "power": results.smooths["pvalue"]["u"] < 0.05,
        "size": null.smooths["pvalue"]["u"] < 0.05,
        "unconverged": 1 - (results.converged + null.converged) / 2,
    }


def report(datasets: int, jobs: int) -> None:
    print(f"\nUnknown functions: {datasets} data sets of each, in %\n")
    print("| | Band | Parameters | Rejects a true constant | Rejects a false one | Not converged | Errors |")
    print("| --- " * 7 + "|")
    for number, (name, system) in enumerate(SYSTEMS.items()):
        run = qp.replicate(partial(tried, name), datasets, seed=700 + number, n_jobs=jobs)
        shares = (100 * run.table.astype(float).mean()).map("{:.1f}".format)
        cells = (
            shares["band"],
            ", ".join(shares[list(system.params)]),
            *shares[["size", "power", "unconverged"]],
        )
        print(f"| {name} | {' | '.join(cells)} | {len(run.failures)} |", flush=True)


def main() -> None:
    print("\nAn epidemic with a smooth rate")
    for weeks in (60, 120, 240, 480):
        model = epidemic(lambda t: 1.0 + 0.3 * np.cos(t / 6), np.random.default_rng(0), weeks, 1e9)
        print(f"{weeks} weeks: {best_of_three(model.fit):.2f} s, edf {model.fit().smooths['edf']['u']:.1f}")


if __name__ == "__main__":
    main()
