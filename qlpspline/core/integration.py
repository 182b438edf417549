"""Initial value problems by LSODA, restarted wherever the right-hand side breaks."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import odeint

from .function import Array

Slope = Callable[[Array, float], Sequence[float]]
"""Of the states and the time since the piece began, so that an offset such as 1.7e9 costs no digits."""
Piece = Callable[[float, float, Array, Array], Array | None]
"""From its two ends, its first state and the elapsed times, to the states at those; None where it fails."""
Leaps = Mapping[float, Callable[[Array], Array]]
"""For each time at which the states jump, the function that gives them afterwards."""

_TINY = 1e-100


def lsoda(
    slope: Slope, state: Array, elapsed: Array, count: Callable[[int], None] | None = None, **settings: Any
) -> Array | None:
    """The states at the `elapsed` times, of which the first is zero. `settings` are those of `odeint`.

    `count` is told how often the slope was called.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*Run with full_output")  # odeint's notice of a failure
        path, report = odeint(slope, state, elapsed, tcrit=elapsed[-1:], full_output=True, **settings)
    if count:
        # After a failure, the later entries of the report are not filled in. Nor are those at the start.
        reached = np.append((report["tcur"] >= elapsed[1:] * (1 - 1e-12)) | (elapsed[1:] == 0), False)
        count(int(report["nfe"][min(reached.argmin(), len(elapsed) - 2)]))
    return path if report["message"] == "Integration successful." and np.isfinite(path).all() else None


def piecewise(
    piece: Piece, start: float, state: Array, times: Array, breaks: Array, leaps: Leaps | None = None
) -> Array:
    """The states at `times`, which run forward or backward from `start`; NaN from a piece that fails.

    The time of a leap is `start` or one of the `breaks`, and the states at that very time are those before
    it.
    """
    end = float(times[-1])
    sign = 1 if end >= start else -1
    inside = breaks[
        np.searchsorted(breaks, min(start, end), "right") : np.searchsorted(breaks, max(start, end))
    ]
    path, ordered = np.tile(state, (len(times), 1)), sign * times
    for begin, until in pairwise([start, *inside[::sign].tolist(), end] if end != start else []):
        first, last = np.searchsorted(ordered, (sign * begin, sign * until), "right")
        if leaps and begin in leaps:
            state = leaps[begin](state)
        elapsed = np.abs(np.concatenate([[begin], times[first:last], [until]]) - begin)
        # No integrator can take a first step that is only rounding.
        elapsed[elapsed <= 2 * np.spacing(abs(begin) + _TINY)] = 0.0
        found = piece(begin, until, state, elapsed) if elapsed[-1] else np.tile(state, (len(elapsed), 1))
        if found is None or not np.isfinite(state).all():
            path[first:] = np.nan
            break
        path[first:last], state = found[1:-1], found[-1]
    return path
