"""The times at which the right-hand side jumps or bends. Each must be a knot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.jumps import find_jumps
from qlpspline.equations.inputs import Input, known_breaks
from qlpspline.equations.system import System


def find_bends(
    system: System, fixed: Mapping[str, float], forcings: Sequence[Sequence[Any]], domain: Array
) -> tuple[list[Array], list[Array]]:
    """For each group, all such times inside its domain, and those of them that may be jumps."""
    own = np.zeros(0)
    if system.function.uses_time:
        # A break that moves with an estimated parameter is left to the refinement of the knots.
        one, other = (
            system.function.breaks_at([fixed.get(name, v) for name in system.params]) for v in (0.731, 1.937)
        )
        own = np.intersect1d(one, other)
    if not forcings and not len(own):
        return [own] * len(domain), [own] * len(domain)
    distinct = {id(forcing): forcing for by_group in forcings for forcing in by_group}
    breaks = {
        key: known_breaks(forcing)
        if isinstance(forcing, Input)
        else find_jumps(forcing, _span(forcing, forcings, domain))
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
