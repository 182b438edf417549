"""The times at which the right-hand side jumps or bends. Each must be a knot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qlpspline.core.function import Array
from qlpspline.equations import ODE, Input

_PROBES = 4096
_MOST_JUMPS = 500


def find_bends(
    ode: ODE, fixed: Mapping[str, float], forcings: Sequence[Sequence[Any]], domain: Array
) -> tuple[list[Array], list[Array]]:
    """For each group, all such times inside its domain, and those of them that may be jumps."""
    own = np.zeros(0)
    if ode._function.uses_time:
        # A break that moves with an estimated parameter is left to the refinement of the knots.
        one, other = (
            ode._function.breaks_at([fixed.get(name, v) for name in ode.params]) for v in (0.731, 1.937)
        )
        own = np.intersect1d(one, other)
    if not forcings and not len(own):
        return [own] * len(domain), [own] * len(domain)
    distinct = {id(forcing): forcing for by_group in forcings for forcing in by_group}
    breaks = {
        key: forcing._breaks
        if isinstance(forcing, Input)
        else _jumps(forcing, _span(forcing, forcings, domain))
        for key, forcing in distinct.items()
    }
    bends: list[Array] = []
    jumps: list[Array] = []
    for group, (start, end) in enumerate(domain):
        present = [by_group[group] for by_group in forcings]
        abrupt = [forcing for forcing in present if getattr(forcing, "kind", "step") == "step"]
        for found, sources in ((bends, present), (jumps, abrupt)):
            times = np.unique(np.concatenate([own, *(breaks[id(forcing)] for forcing in sources)]))
            gap = 1e-12 * (end - start)
            times = times[(times > start + gap) & (times < end - gap)]
            found.append(times[np.diff(times, prepend=-np.inf) > gap])
    return bends, jumps


def _span(forcing: Any, forcings: Sequence[Sequence[Any]], domain: Array) -> tuple[float, float]:
    users = domain[[group for by_group in forcings for group, own in enumerate(by_group) if own is forcing]]
    return users[:, 0].min(), users[:, 1].max()


def _jumps(forcing: Any, span: tuple[float, float]) -> Array:
    """Where a function of time jumps, by bisecting each change that stands out from its neighbours."""
    times = np.linspace(*span, _PROBES + 1)
    values = forcing(times)
    steps = np.abs(np.diff(values))
    padded = np.pad(steps, 1, mode="reflect")
    suspect = np.flatnonzero(steps > 3 * np.minimum(padded[2:], padded[:-2]) + 1e-9 * np.abs(values).max())
    suspect = suspect[np.argsort(-steps[suspect])[:_MOST_JUMPS]]
    if not len(suspect):
        return np.zeros(0)
    low, high, before, after = times[suspect], times[suspect + 1], values[suspect], values[suspect + 1]
    for halving in range(60):
        middle = (low + high) / 2
        value = forcing(middle)
        early = np.abs(value - before) > np.abs(after - value)
        low, before = np.where(early, low, middle), np.where(early, before, value)
        high, after = np.where(early, middle, high), np.where(early, value, after)
        if halving == 8:
            real = np.abs(after - before) > 0.3 * steps[suspect]
            low, high, before, after = low[real], high[real], before[real], after[real]
            if not real.any():
                break
    return high
