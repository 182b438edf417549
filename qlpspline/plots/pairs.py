"""A posterior's draws, two unknowns at a time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import qlpspline._arguments as arguments
from qlpspline.plots.canvas import label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHOWN, _MOST_POINTS = 8, 1500
"""Unknowns, unless the user names them; and draws in one panel."""
_SKEWED = 20.0
"""A positive unknown whose draws span this factor gets a log scale."""


def plot_pairs(draws: pd.DataFrame, names: Any) -> Figure:
    from matplotlib.ticker import NullFormatter

    shown = list(arguments.names(names, list(draws), "unknown", "names") or draws.columns[:_MOST_SHOWN])
    count, some = len(shown), draws.iloc[:: -(-len(draws) // _MOST_POINTS)]
    figure, every = panels(count**2, count, max(1.4, 4.5 / count), width=max(1.5, 5 / count))
    low, high = draws.quantile(0.002), draws.quantile(0.998)
    is_log = (draws.min() > 0) & (high > _SKEWED * low)
    for k, axes in enumerate(every):
        (row, column), up, across = divmod(k, count), shown[k // count], shown[k % count]
        if column > row:
            axes.remove()
            continue
        axes.set(xscale="log" if is_log[across] else "linear", xlim=(low[across], high[across]))
        if column == row:
            axes.hist(
                draws[up],
                (np.geomspace if is_log[up] else np.linspace)(low[up], high[up], 30).tolist(),
                color="C0",
            )
            axes.set_yticks([])
        else:
            axes.plot(some[across], some[up], ".", ms=2, alpha=0.3, rasterized=True)
            axes.set(yscale="log" if is_log[up] else "linear", ylim=(low[up], high[up]))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_minor_formatter(NullFormatter())
        axes.tick_params(labelbottom=row == count - 1, labelleft=not column, labelsize="small")
        label(axes, across if row == count - 1 else None, up if row and not column else None)
    return figure
