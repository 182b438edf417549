"""Profiles, each with its interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from qlpspline.inference.profile import ProfileCurve
from qlpspline.plots.canvas import label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_profiles(profiles: Sequence[ProfileCurve]) -> Figure:
    columns = min(int(np.ceil(np.sqrt(len(profiles)))), 5)
    figure, every = panels(1, 1, 3.2) if columns == 1 else panels(len(profiles), columns, 2.4, 3.4)
    for axes, profile in zip(every, profiles, strict=True):
        _draw(axes, profile)
    every[0].legend(frameon=False)
    return figure


def _draw(axes: Axes, profile: ProfileCurve) -> None:
    values, roots = profile.statistic.index.to_numpy(), profile.statistic.abs().to_numpy()
    centre, error, top = profile.estimate, profile.se, 1.4 * profile.cutoff
    axes.plot(values, roots, "o-", ms=3, label="profile")
    if np.isfinite(error):
        axes.plot(centre + top * error * np.array([-1, 0, 1]), [top, 0, top], "--", color="0.5", label="Wald")
    axes.axhline(profile.cutoff, color="0.15", lw=0.8)
    for limit in filter(np.isfinite, profile.interval):
        axes.plot([limit, limit], [0, profile.cutoff], ":", color="0.15")
    near = min(error, abs(centre) or 1.0)
    if np.abs(values - centre).max() > 100 * max(near, abs(centre)):
        # An open end is followed over several decades.
        axes.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(max(near, abs(centre)))))
    axes.set_ylim(-0.02 * top, top)
    low, high = profile.interval
    title = f"{100 * (1 - profile.alpha):g}% interval: {low:.4g} to {high:.4g}"
    label(axes, profile.param, "|t|, the root of F", title)
