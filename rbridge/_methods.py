"""What the methods of a fit in R ask of Python. `saved` is its JSON text, with any R functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline, make_interp_spline

import qlpspline
from qlpspline import InputError, QLPSplineResults
from qlpspline.api import extension
from qlpspline.api.extension import Table, group_codes, load_text, numbers, unwrap

from . import _compare
from ._arguments import read_inputs, read_ode, zoned
from ._describe import curves_for_r, describe, group_factor, texts
from ._session import with_functions

Saved = dict[str, Any]


def restore(saved: Saved) -> QLPSplineResults:
    if saved["json"] in with_functions:
        return with_functions[saved["json"]]
    if saved.get("absent"):
        raise InputError(
            f"This needs the function that was given in {saved['absent']}, which a file does not hold. "
            f"Pass it in again: load_fit(path, {saved['absent']} = ...)."
        )
    ode, inputs = saved.get("equations"), saved.get("inputs")
    return load_text(
        saved["json"], ode=ode and read_ode(**ode), inputs=inputs and read_inputs(inputs), source="The fit"
    )


def _table(results: QLPSplineResults) -> Table:
    return unwrap(results).design.table


def check(saved: Saved) -> None:
    """Raise unless the functions are those that were fitted."""
    restore(saved)


def save(saved: Saved, path: str) -> None:
    restore(saved).save(path)


def load(path: str) -> dict[str, Any]:
    return describe(qlpspline.load(path))


def predict(
    saved: Saved, requests: list[dict[str, Any]], deriv: int, alpha: float | None, forecast: bool
) -> list[dict[str, Any]]:
    """An answer for each request, which has `times` and `group`. With `alpha`, the intervals too."""
    results = restore(saved)
    table = _table(results)

    def answer(times: Any, group: Any) -> dict[str, Any]:
        times = times if table.axis.zone is None else zoned(times)
        if forecast:
            return curves_for_r(table, results.forecast(times, group=group), group)
        if alpha is None:
            return curves_for_r(table, results.predict(times, deriv, group=group), group)
        frame = results.get_prediction(times, deriv, group).summary_frame(alpha)
        return curves_for_r(table, frame, group) | {"variable": frame.index.get_level_values(0)}

    return [answer(**request) for request in requests]


def profile(saved: Saved, params: list[str], alpha: float, for_plot: bool) -> dict[str, Any]:
    fit = unwrap(restore(saved))
    profiles = [extension.profile(fit, name, alpha, for_plot) for name in params]
    return {
        one.param: {
            "tau": one.statistic.to_numpy(),
            "params": one.params.to_numpy(),
            "interval": one.interval,
            "cutoff": one.cutoff,
        }
        for one in profiles
    }


def bootstrap(saved: Saved, n: int, **options: Any) -> dict[str, Any]:
    run = restore(saved).bootstrap(n, **options)
    return {"params": run.params.to_numpy(), "se": run.bse, "n_failed": run.n_failed}


def lack_of_fit(saved: Saved, n: int, seed: Any) -> dict[str, Any]:
    results = restore(saved)
    test = results.lack_of_fit(n, seed=seed)
    return {
        "statistic": test.statistic,
        "pvalue": test.pvalue,
        "compliance": test.compliance,
        "departure": curves_for_r(_table(results), test.departure),
        "departure_se": curves_for_r(_table(results), test.departure_se),
    }


def _tables(results: QLPSplineResults, figure: Any) -> dict[str, Any]:
    """The parts of a figure's numbers, with the groups as a factor."""
    return {
        name: part.assign(group=group_factor(_table(results), part["group"]))
        if isinstance(part, pd.DataFrame) and "group" in part
        else part
        for name, part in figure._asdict().items()
    }


def plot_curves(saved: Saved, alpha: float, group: Any) -> dict[str, Any]:
    results = restore(saved)
    return _tables(results, numbers.curves(unwrap(results), alpha, group))


def plot_phase(saved: Saved, states: list[str], group: Any) -> dict[str, Any]:
    results = restore(saved)
    x, y = [*states, None, None][:2]
    return _tables(results, numbers.phase(unwrap(results), x, y, group))


def plot_diagnostics(saved: Saved, seed: Any, group: Any) -> dict[str, Any]:
    results = restore(saved)
    figure = numbers.diagnostics(unwrap(results), seed, group)
    path, test = figure.path, figure.test
    return _tables(results, figure) | {
        "path": {part: path[part].to_numpy() for part in ("compliance", "shift") if part in path}
        | {"ssr": path["fit"]["ssr"].to_numpy()},
        "test": {"pvalue": test.pvalue, "compliance": test.compliance},
    }


def spline(saved: Saved, group: Any) -> dict[str, Any]:
    """One group's clamped knots, and the coefficients of its states."""
    fit = unwrap(restore(saved))
    basis, process = fit.estimate.basis, fit.design.problem.process
    code, *others = group_codes(fit.design.table, group)
    if others:
        raise InputError("Each group has a basis of its own. Choose one with group.")
    found = held = BSpline(*basis.by_group(fit.estimate.coefs)[code], basis.degree)
    if len(process.logged):
        found = _interpolant(lambda times: process.natural(held(times)), held.t, basis.degree)
    return {"knots": found.t, "coefs": found.c}


def _interpolant(curves: Callable[[Any], Any], knots: Any, degree: int) -> Any:
    """The exponential of a spline is no spline, so halve the intervals until one is as good."""
    while True:
        sites = np.lib.stride_tricks.sliding_window_view(knots[1:-1], degree).mean(1)
        sites = np.clip(sites, knots[0], knots[-1])
        found = make_interp_spline(sites, curves(sites), degree, knots)
        between = (sites[1:] + sites[:-1]) / 2
        exact = curves(between)
        if (np.abs(found(between) - exact) <= 1e-8 * np.abs(exact).max(0)).all() or len(knots) > 100_000:
            return found
        breaks = np.unique(knots)
        knots = np.sort(np.append(knots, (breaks[1:] + breaks[:-1]) / 2))


def compare(saved: Saved | None, **options: Any) -> dict[str, Any]:
    """Of the fit's model, or of lynx-hare."""
    if saved is None:
        found = _compare.compare_lynx_hare(**options)
    else:
        found = _compare.compare(restore(saved).model, **options)
    shown = unwrap(found)
    return {
        **{name: getattr(found, name) for name in ("ssr", "seconds", "converged", "gap", "compliance")},
        "engine": found.engine,
        "settings": shown.settings,
        "notes": texts(found.notes),
        "names": texts(found.params.index),
        "params": found.params.to_numpy(),
        "se": found.bse.to_numpy(),
        "lambda": found.path.index,
        "path": {method: found.path[method].to_numpy() for method in found.params},
        "curves": {method: curves_for_r(shown.table, frame) for method, frame in shown.curves.items()},
        "data": curves_for_r(shown.table, shown.data),
    }
