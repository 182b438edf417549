"""The fitted curves against time, and against each other."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.data import Table
from qlpspline.plots.canvas import Canvas, label, panels
from qlpspline.plots.numbers import Curves, Phase

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_curves(table: Table, numbers: Curves) -> Figure:
    from matplotlib.ticker import LogLocator, NullFormatter

    count = len(numbers.logarithmic)
    columns = 1 if count <= 3 else 2 if count <= 10 else 3
    figure, every = panels(count, columns, 3.6 if count == 1 else 2.4)
    canvas = Canvas(table, numbers.curves["group"])
    for k, (axes, (name, logarithmic)) in enumerate(zip(every, numbers.logarithmic.items(), strict=True)):
        if logarithmic:
            axes.set_yscale("log", nonpositive="clip")
        for colour, rows in canvas.split(numbers.curves, name):
            canvas.line(axes, canvas.times(rows), rows["mean"], colour)
        for colour, rows in canvas.split(numbers.data, name):
            canvas.scatter(axes, canvas.times(rows), rows["value"], colour, rows["censored"])
        curve = numbers.curves[numbers.curves["variable"] == name]
        measured = numbers.data.loc[numbers.data["variable"] == name, "value"].to_numpy()
        limits = curve[[] if canvas.crowded else ["mean_ci_lower", "mean_ci_upper"]].to_numpy().ravel()
        low, high = _frame(axes, curve["mean"].to_numpy(), measured, limits, logarithmic)
        for colour, rows in () if canvas.crowded else canvas.split(curve):
            band = (rows[side].clip(low, high) for side in ("mean_ci_lower", "mean_ci_upper"))
            axes.fill_between(canvas.times(rows), *band, color=colour, alpha=0.22, lw=0)
        if logarithmic and high < 300 * low:
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        label(axes, y=name, title="not determined by the data" if np.isinf(curve["mean_se"]).any() else None)
        canvas.time_axis(axes, labelled=k >= count - columns)
    canvas.legend(figure)
    return figure


def _frame(axes: Axes, curve: Array, measured: Array, band: Array, logarithmic: bool) -> tuple[float, float]:
    """Set the vertical limits so that a vast band runs off the panel and does not flatten the curve."""
    if logarithmic:
        curve, measured, band = (np.log10(values[values > 0]) for values in (curve, measured, band))
        if len(measured):
            # A curve that starts from zero would take up any number of decades.
            curve, band = (np.maximum(values, measured.min() - 1) for values in (curve, band))
    core = np.append(curve[np.isfinite(curve)], measured)
    if not len(core):
        return axes.get_ylim()
    reach = np.ptp(core) or abs(core[0]) or 1.0
    shown = np.append(core, np.clip(band[~np.isnan(band)], core.min() - reach, core.max() + reach))
    margin = 0.05 * (np.ptp(shown) or reach)
    low, high = shown.min() - margin, shown.max() + margin
    return axes.set_ylim(*((10**low, 10**high) if logarithmic else (low, high)))


def plot_phase(table: Table, numbers: Phase) -> Figure:
    figure, (axes,) = panels(1, 1, 4.6)
    canvas = Canvas(table, numbers.curves["group"])
    if numbers.logarithmic[0]:
        axes.set_xscale("log", nonpositive="mask")
    if numbers.logarithmic[1]:
        axes.set_yscale("log", nonpositive="mask")
    for colour, rows in canvas.split(numbers.curves):
        canvas.line(axes, rows["x"], rows["y"], colour)
        if not canvas.crowded:
            axes.plot(rows["x"].iloc[0], rows["y"].iloc[0], "s", color=colour, mfc="white", ms=7)
    for colour, rows in canvas.split(numbers.data):
        canvas.scatter(axes, rows["x"], rows["y"], colour)
    label(axes, *numbers.names, title=None if canvas.crowded else "a square marks the start")
    canvas.legend(figure)
    return figure
