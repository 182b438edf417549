"""What the summary of a fit says. It uses reported numbers only, so it never needs the model's function."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qlpspline.core.function import Array
from qlpspline.equations.expressions import names_in
from qlpspline.results.estimates import Estimates, read_alpha

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

MOST_GROUPS = 12
"""With more, each quantity that differs between groups gets one row, with its range."""
_MOST_NAMES = 30

Rows = list[list[str]]
"""A header, then the rows under it."""


def summarise(results: Estimates, alpha: float = 0.05) -> "Summary":
    """The fit as tables and numbered notes, with Wald intervals at level 1 − alpha."""
    from qlpspline.results.tables import TextSummary, TextTable

    parts = _parameters(results, read_alpha(alpha)), _by_group(results), _states(results), _columns(results)
    tables = [TextTable(rows[1:], rows[0]) for rows in parts if len(rows) > 1]
    return TextSummary([TextTable(_overview(results), title="QLPSpline Results"), *tables], results.notes)


def _figure(value: float, error: float = math.inf, digits: int = 4) -> str:
    """`digits` significant ones, and more where the standard error is finer than they are."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    if 0 < error < abs(value):
        digits = min(max(digits, math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2), 8)
    if 10**digits <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".removesuffix(".") if abs(value) >= 1e-3 else f"{value:.{digits - 1}e}"


def _fixed_point(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}" if abs(value) < 1e6 else f"{value:.2e}"


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def _overview(results: Estimates) -> Rows:
    table, spec, basis = results._table, results.model._spec, results._estimate.basis
    choice, noise = results._choice, spec.noise
    rule = (
        choice.rule
        if choice.selected.all()
        else f"{choice.rule}, fixed"
        if choice.selected.any()
        else "fixed"
    )
    if not isinstance(noise, str):
        noise = "known" if len(noise) == len(table.columns) else "known, separate"
    iterations = f"{results.n_iter} iteration{'s' * (results.n_iter != 1)}"
    left = {
        "Method:": results.method,
        "Converged:": f"{'yes' if results.converged else 'NO'}, {iterations}",
        "Compliance:": rule + ", ODE holds" * results._estimate.weights.limit,
        "Splines:": f"degree {basis.degree}, {basis.n_intervals} interval{'s' * (basis.n_intervals != 1)}",
        "Noise:": noise,
        "Covariance Type:": results.cov_type,
    }
    right = {
        "No. Observations:": str(results.nobs),
        "Df Curves (ED):": f"{round(results.edf, 2):.10g}",
        "Df Residuals:": f"{round(results.df_resid, 2):.10g}",
        "Log-Likelihood:": _fixed_point(results.llf, 2),
        "AIC:": _fixed_point(results.aic, 2),
        "BIC:": _fixed_point(results.bic, 2),
    }
    conditions = [
        f"{c.state}{chr(39) * c.deriv}({table.axis.describe(c.time)}) = {c.value:.8g}"
        + (f" (weight {c.weight:g})" if c.weight else "")
        for c in spec.conditions
    ]
    wide = {
        "Groups:": [f"{len(table.domain)}, by {table.group_name}"] if table.group_labels else [],
        "Fixed:": [f"{name} = {spec.fixed[name]:.8g}" for name in spec.parameters if name in spec.fixed],
        "Conditions:": conditions,
        "Unused columns:": list(map(str, table.unused)),
    }
    rows = [[*one, *other] for one, other in zip(left.items(), right.items(), strict=True)]
    return rows + [[label, _listed(items)] for label, items in wide.items() if items]


def _parameters(results: Estimates, alpha: float) -> Rows:
    layout, letter = results._problem.layout, "t" if np.isfinite(results._df_inference) else "z"
    rows = [["", "coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]"]]
    numbers = np.column_stack(
        [results.params, results.bse, results.tvalues, results.pvalues, results._wald_intervals(alpha)]
    )
    shown = ~layout.varying[layout.parameter] | (len(layout.index) <= MOST_GROUPS)
    for k in np.flatnonzero(shown):
        value, error, t, p, low, high = numbers[k]
        test = [_fixed_point(t, 2), f"{p:.3f}"] if np.isfinite(error) else ["", ""]
        limits = [_figure(limit, error) for limit in (low, high)]
        rows.append(
            [results.model._labels[k], _figure(value, error), _figure(error, digits=3), *test, *limits]
        )
    return rows


def _initial_error(results: Estimates, state: str, error: float) -> str:
    """A value given in terms of estimated parameters has an error of its own."""
    spec = results.model._spec
    given = spec.initial.get(state)
    if isinstance(given, str):
        known = not set(names_in(given, "initial")) & (set(spec.parameters) - set(spec.fixed))
    else:
        starts = results._table.domain[:, 0]
        exact = [c for c in spec.conditions if c.state == state and not c.deriv and c.weight is None]
        known = given is not None or any((starts == c.time).all() for c in exact)
    return "known" if known else _figure(error, digits=3)


def _by_group(results: Estimates) -> Rows:
    labels, states = results._table.group_labels, results.model.ode.states
    if labels is None:
        return []
    initial = list(zip(states, results.initial.to_numpy().T, results.initial_bse.to_numpy().T, strict=True))
    if len(labels) <= MOST_GROUPS:
        return [["", "initial", "std err"]] + [
            [f"{state}[{label}]", _figure(value, error), _initial_error(results, state, error)]
            for state, values, errors in initial
            for label, value, error in zip(labels, values, errors, strict=True)
        ]

    def spread(values: Array) -> list[str]:
        return [_figure(float(value)) for value in np.quantile(values, [0, 0.5, 1])]

    spec, layout = results.model._spec, results._problem.layout
    free = [name for name in spec.parameters if name not in spec.fixed]
    rows = [[f"{len(labels)} groups", "min", "median", "max", "median std err"]]
    for k in layout.own:
        values, errors = (part.to_numpy()[layout.index[:, k]] for part in (results.params, results.bse))
        rows.append([free[k], *spread(values), _figure(float(np.median(errors)), digits=3)])
    for state, values, errors in initial:
        error = _initial_error(results, state, float(np.median(errors)))
        rows.append([f"initial {state}", *spread(values), error])
    return rows


def _is_direct(results: Estimates) -> bool:
    """Whether every column is a state as it is, so that σ fits into the table of states."""
    return not results.model._spec.observe and not results._problem.observation.transforms


def _sigmas(results: Estimates) -> dict[str, str]:
    noise = results.model._spec.noise
    known = noise if isinstance(noise, dict) else {}
    return {
        column: f"{known[column]:.6g} (known)" if column in known else _figure(sigma)
        for column, sigma in zip(results._table.columns, results.sigma, strict=True)
    }


def _states(results: Estimates) -> Rows:
    states, columns, observe = results.model.ode.states, results._table.columns, results.model._spec.observe
    direct = {observe.get(column, column).strip() for column in columns}
    indirect = {name for column in columns if column in observe for name in names_in(observe[column], column)}
    table = {
        "": list(states),
        "observed": ["yes" if s in direct else "indirectly" if s in indirect else "no" for s in states],
    }
    if results._table.group_labels is None:
        values, errors = results.initial.to_numpy(), results.initial_bse.to_numpy()
        table["initial"] = list(map(_figure, values, errors))
        table["std err"] = [_initial_error(results, *pair) for pair in zip(states, errors, strict=True)]
    if _is_direct(results):
        sigmas = _sigmas(results)
        table["sigma"] = [sigmas.get(state, "") for state in states]
    table["compliance"] = [f"{value:.3g}" for value in results.compliance]
    return [list(table), *map(list, zip(*table.values(), strict=True))]


def _columns(results: Estimates) -> Rows:
    if _is_direct(results):
        return []
    spec, rows = results.model._spec, [["", "measures", "transform", "observations", "sigma"]]
    for (column, sigma), count in zip(_sigmas(results).items(), results._problem.counts, strict=True):
        text = " ".join(spec.observe.get(column, column).split())
        text = text if len(text) <= 30 else text[:27] + "..."
        rows.append([column, text, spec.transform.get(column, "none"), str(count), sigma])
    return rows
