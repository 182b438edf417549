"""A panel for each subject, the deviations, and the visual predictive check."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qlpspline.data import Table
from qlpspline.plots.canvas import Canvas, label, legend, panels
from qlpspline.plots.population_numbers import PERCENTS, Check, Deviations, Subjects

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _plain_canvas(table: Table) -> Canvas:
    """One that draws all data in one colour."""
    return Canvas(table, pd.Series([None]))


def plot_subjects(table: Table, numbers: Subjects) -> Figure:
    groups, canvas = numbers.curves.groupby("group", sort=False), _plain_canvas(table)
    columns = int(np.ceil(np.sqrt(1.3 * len(groups))))
    figure, every = panels(len(groups), columns, 1.7, width=2.1)
    for k, (axes, (group, rows)) in enumerate(zip(every, groups, strict=True)):
        axes.sharey(every[0])
        axes.plot(canvas.times(rows), rows["typical"], color="0.6", lw=1.2)
        axes.plot(canvas.times(rows), rows["own"], color="C0", lw=1.6)
        data = numbers.data[numbers.data["group"] == group]
        canvas.scatter(axes, canvas.times(data), data["value"], None, data["censored"])
        label(axes, y=None if k % columns else numbers.variable, title=f"{table.group_name} {group}")
        axes.tick_params(labelleft=not k % columns)
        canvas.time_axis(axes, labelled=k >= len(every) - columns)
    if numbers.logarithmic:
        every[0].set(yscale="log", ylim=(numbers.data["value"].min() / 2, numbers.data["value"].max() * 2))
    legend(figure, ["C0", "0.6"], ["own", "typical"], loc="outside upper right", ncols=2)
    return figure


def plot_deviations(numbers: Deviations) -> Figure:
    parts = numbers.points.groupby("variable", sort=False)
    figure, every = panels(len(parts), min(len(parts), 3), 2.8, width=3.0)
    for axes, (name, rows) in zip(every, parts, strict=True):
        x, values = rows["x"].to_numpy(), rows["value"].to_numpy()
        if x.dtype == object:
            levels, x = np.unique(x, return_inverse=True)
            axes.set_xticks(range(len(levels)), levels, parse_math=False)
            axes.set_xlim(-0.5, len(levels) - 0.5)
        elif np.ptp(x):
            ends = np.array([x.min(), x.max()])
            axes.plot(ends, np.polynomial.Polynomial.fit(x, values, 1)(ends), color="C0")
        axes.axhline(0, color="0.5", lw=0.8, zorder=1)
        axes.plot(x, values, "o", color="0.15", ms=3.5)
        label(axes, numbers.covariate or "normal quantile", f"deviation of {name}")
    return figure


def plot_check(table: Table, numbers: Check) -> Figure:
    figure, every = panels(len(numbers.logarithmic), 1, 3.6)
    canvas = _plain_canvas(table)
    for axes, (name, logarithmic) in zip(every, numbers.logarithmic.items(), strict=True):
        data = numbers.data[numbers.data["variable"] == name]
        axes.plot(canvas.times(data), data["value"], "o", color="0.4", ms=2, alpha=0.5)
        for percent, rows in numbers.bands[numbers.bands["variable"] == name].groupby("percent"):
            colour, times = "C1" if percent == 50 else "C0", canvas.times(rows)
            axes.fill_between(times, rows["lower"], rows["upper"], color=colour, alpha=0.25, lw=0)
            axes.plot(times, rows["observed"], "o-", color=colour, ms=3)
        axes.set_yscale("log" if logarithmic else "linear")
        title = "Percentiles {}, {} and {} of the data, with the model's 95% range for each".format(*PERCENTS)
        label(axes, y=name, title=title)
        canvas.time_axis(axes)
    return figure
