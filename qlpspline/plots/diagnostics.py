"""Residuals, the departure from each equation, and the fit along the compliance."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qlpspline.data import Table
from qlpspline.plots.canvas import Canvas, label, legend, palette, panels
from qlpspline.plots.numbers import Diagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_diagnostics(table: Table, numbers: Diagnostics) -> Figure:
    """Residuals on the left and equations on the right, above the two panels along γ."""
    columns, states = table.columns, list(numbers.test.compliance.index)
    depth = max(len(columns), len(states))
    figure, every = panels(2 * depth + 2, 2, 2.2)
    canvas = Canvas(table, numbers.departure["group"])
    left, right = every[0 : 2 * depth : 2], every[1 : 2 * depth : 2]
    for axes, name in zip(left, columns, strict=False):
        for colour, rows in canvas.split(numbers.residuals, name):
            canvas.scatter(axes, canvas.times(rows), rows["value"], colour, rows["censored"])
        if numbers.predicted:
            label(axes, y="error / its s.d.", title=f"One-step prediction errors of {name}")
        else:
            label(
                axes,
                y="quantile residual" if numbers.quantile else "residual / σ",
                title=f"Residuals of {name}",
            )
    for axes, name in zip(right, states, strict=False):
        for colour, rows in canvas.split(numbers.departure, name):
            canvas.line(axes, canvas.times(rows), rows["value"], colour)
            if not canvas.crowded:
                shade = 0.35 / len(canvas.groups)
                axes.fill_between(
                    canvas.times(rows), -2 * rows["se"], 2 * rows["se"], color="0.5", alpha=shade, lw=0
                )
        label(axes, y="x′ − f", title=f"Departure from the equation of {name}")
    for axes in left[: len(columns)] + right[: len(states)]:
        axes.axhline(0, color="0.5", lw=0.8, zorder=1)
        canvas.time_axis(axes)
    for axes in left[len(columns) :] + right[len(states) :]:
        axes.remove()
    _along_compliance(every[-2], every[-1], numbers)
    figure.suptitle(f"Lack of fit: p = {numbers.test.pvalue:.3g}")
    canvas.legend(figure)
    return figure


def _along_compliance(fit: Axes, shift: Axes, numbers: Diagnostics) -> None:
    path, state = numbers.path, numbers.test.compliance.index[0]
    compliance = path["compliance"][state]
    fit.plot(compliance, path["fit"]["ssr"], "o-", color="0.15", ms=3.5)
    fit.set_ylim(0, 1.05)
    label(fit, y="share of the SSR left", title="Fit as the ODE is relaxed")
    moves = path["shift"] if "shift" in path else path.iloc[:, :0]
    # The parameters that move most, since there may be hundreds.
    largest = np.sort(np.argsort(-moves.abs().max().fillna(0).to_numpy(), kind="stable")[:8])
    names, colours = list(moves.columns[largest]), palette(len(largest))
    for name, colour in zip(names, colours, strict=True):
        shift.plot(compliance, moves[name], "o-", color=colour, ms=3.5)
    if names:
        legend(shift, colours, names, ncols=2)
    shift.axhline(0, color="0.5", lw=0.8, zorder=1)
    label(shift, y="standard errors", title="Shift in the estimates")
    for axes in (fit, shift):
        axes.axvline(numbers.test.compliance[state], color="0.5", ls=":")
        axes.set_xscale("log")
        label(axes, x=f"compliance γ of {state}")
