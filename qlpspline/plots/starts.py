"""Where the starts of a search ended."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.plots.canvas import label, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_starts(llf: Array, converged: Array) -> Figure:
    """The axis is linear up to a loss of 1, within which two ends are alike, and logarithmic beyond."""
    from matplotlib.ticker import MaxNLocator

    figure, (axes,) = panels(1, 1, 3.2)
    order = np.argsort(-llf, kind="stable")[: np.isfinite(llf).sum()]
    ranks, best = np.arange(1, len(order) + 1), llf[order].max(initial=-np.inf)
    losses = best - llf[order]
    axes.plot(ranks, losses, color="0.8", zorder=1)
    for name, chosen, face in (
        ("converged", converged[order], "C0"),
        ("not converged", ~converged[order], "white"),
    ):
        if chosen.any():
            axes.plot(ranks[chosen], losses[chosen], "o", color="C0", mfc=face, ms=5, label=name)
    axes.set_yscale("symlog", linthresh=1)
    axes.set(xlim=(0.5, len(llf) + 0.5), ylim=(-0.1, max(2 * losses.max(initial=0.0), 2.0)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if len(order):
        axes.legend(frameon=False, loc="upper left")
    title = f"{np.count_nonzero(losses < 1)} of {len(llf)} starts ended within 1 of the best, {best:.2f}"
    failed = f"; {len(llf) - len(order)} found no solution" if len(order) < len(llf) else ""
    label(axes, "start, best first", "log-likelihood below the best", title + failed)
    return figure
