"""The numbers behind the figures of a population, as tables like those of `numbers`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import qlpspline._arguments as arguments
from qlpspline._errors import InputError, InputTypeError, unknown_name
from qlpspline.core.arrays import Array
from qlpspline.data import Table
from qlpspline.inference.new_data import simulate
from qlpspline.inference.subjects import for_subject
from qlpspline.model import population
from qlpspline.model.curves import group_codes
from qlpspline.model.experiment import constants_of
from qlpspline.model.fit import Fit
from qlpspline.model.space import local_columns, refusal
from qlpspline.plots import numbers

MOST_PANELS = 60
"""Beyond this many subjects, a panel is too small to read."""
PERCENTS = 10, 50, 90
"""The percentiles in a predictive check. More extreme ones would need hundreds of subjects."""
_PER_BIN, _MOST_BINS = 12, 12
"""The measurements that can place those percentiles; and the bins that a panel can show."""


class Subjects(NamedTuple):
    variable: str
    curves: pd.DataFrame
    """group, time, own, typical."""
    data: pd.DataFrame
    """group, time, value, censored."""
    logarithmic: bool


class Deviations(NamedTuple):
    covariate: str
    """Empty where the deviations stand against normal quantiles."""
    points: pd.DataFrame
    """variable, group, x, value. x is text for a covariate that is not a number."""


class Check(NamedTuple):
    bands: pd.DataFrame
    """variable, percent, time, observed, and the lower and upper limits of the simulated percentile."""
    data: pd.DataFrame
    """variable, group, time, value, censored."""
    logarithmic: dict[str, bool]


def _refuse_places(fit: Fit, figure: str) -> None:
    if fit.design.system.space and local_columns(fit.design.experiment.schedule).any():
        raise refusal(f"{figure}, if it was measured at positions", "Use plot(group=...).")


def subjects(fit: Fit, column: Any = None, groups: Any = None) -> Subjects:
    population.parts(fit, "A panel for each subject")
    _refuse_places(fit, "plot_subjects")
    table = fit.design.table
    position = 0
    if column is not None:
        arguments.names([column], table.columns, "observed column", "column")
        position = table.columns.index(column)
    chosen = [groups] if isinstance(groups, str) or not np.iterable(groups) else groups
    codes = np.concatenate([np.zeros(0, dtype=int), *(group_codes(table, each) for each in chosen)])
    if not 0 < len(codes) <= MOST_PANELS:
        raise InputError(
            f"There are {len(codes)} groups to show, and room for {MOST_PANELS}. Name some in groups."
        )
    individual, typical = (
        numbers.column_curve(each, position, codes, fit) for each in (fit, for_subject(fit, "typical"))
    )
    curves = individual.rename(columns={"mean": "own"}).assign(typical=typical["mean"])
    data = numbers.measurements(table, table.values, position, codes)
    return Subjects(table.columns[position], curves, data, _is_logarithmic(fit, position))


def _is_logarithmic(fit: Fit, column: int) -> bool:
    return fit.design.spec.transform.get(fit.design.table.columns[column]) == "log"


def deviations(fit: Fit, covariate: Any = None) -> Deviations:
    population.parts(fit, "A plot of the deviations")
    found = population.deviations(fit)
    name, values = ("", None) if covariate is None else _read_covariate(fit.design.table, covariate)
    groups, frames = np.array(found.index, dtype=object), {}
    for variable, table_rows in found.items():
        shares = (table_rows.rank(method="first").to_numpy() - 0.5) / len(table_rows)
        x = special.ndtri(shares) if values is None else values
        frames[variable] = pd.DataFrame({"group": groups, "x": x, "value": table_rows.to_numpy()})
    return Deviations(name, numbers.stacked(frames))


def _read_covariate(table: Table, given: Any) -> tuple[str, Array]:
    """A covariate's name, and each group's value."""
    if isinstance(given, str):
        if given in (known := constants_of(table)):
            return given, known[given]
        if given in table.unused:
            raise InputError(
                f"covariate: the fit has not kept the unused column {given!r}. Give that column itself."
            )
        raise unknown_name(given, "covariate", known, "covariate")
    if np.ndim(given) != 1 or len(given) != len(table.index):
        raise InputTypeError(
            f"covariate must be a name, or a column with the {len(table.index)} rows of the data."
        )
    column = pd.Series(given)
    if isinstance(given, pd.Series) and table.index.is_unique and given.index.isin(table.index).all():
        column = given.reindex(table.index)
    by_group = column.iloc[table.rows].groupby(table.group)
    if (by_group.nunique() != 1).any():
        raise InputError(
            "covariate must have one value in each group. Give its value at the start, or its mean."
        )
    values = by_group.first()
    is_number = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
    name = str(column.name or "covariate")
    return name, values.to_numpy(float) if is_number else values.astype(str).to_numpy(object)


def predictive_check(fit: Fit, n: int = 500, seed: Any = 0) -> Check:
    population.parts(fit, "A predictive check")
    _refuse_places(fit, "plot_predictive_check")
    table, every = fit.design.table, group_codes(fit.design.table, None)
    simulated = np.array(simulate(fit, arguments.count(n, "n", 20), "parametric", seed))
    bands, data = {}, {}
    for column, name in enumerate(table.columns):
        rows = np.flatnonzero(table.weights[:, column])
        parts = []
        for bin_rows in _bins(rows, table.times[rows]):
            drawn = np.nanpercentile(simulated[:, bin_rows, column], PERCENTS, axis=1)
            lower, upper = np.nanpercentile(drawn, (2.5, 97.5), axis=1)
            time = table.axis.to_index(np.full(len(PERCENTS), np.median(table.times[bin_rows])))
            observed = np.percentile(table.values[bin_rows, column], PERCENTS)
            parts.append(
                pd.DataFrame(
                    {"percent": PERCENTS, "time": time, "observed": observed, "lower": lower, "upper": upper}
                )
            )
        bands[name], data[name] = pd.concat(parts), numbers.measurements(table, table.values, column, every)
    logarithmic = {name: _is_logarithmic(fit, k) for k, name in enumerate(table.columns)}
    return Check(numbers.stacked(bands), numbers.stacked(data), logarithmic)


def _bins(rows: Array, times: Array) -> list[Array]:
    """Bins of about equal counts. Each cut lies in the widest gap near its place, so it parts no visit."""
    order, count = np.argsort(times, kind="stable"), int(np.clip(len(rows) // _PER_BIN, 1, _MOST_BINS))
    gaps, size, cuts = np.diff(times[order]), len(rows) / count, set()
    for place in size * np.arange(1, count):
        near = np.arange(int(place - size / 2), min(int(place + size / 2), len(gaps)))
        if gaps[near].any():
            cuts.add(near[gaps[near].argmax()] + 1)
    return np.split(rows[order], sorted(cuts))
