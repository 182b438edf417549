"""The fitted curves as splines on simple knots, which is what fda computes with.

A fit's own splines repeat every knot, and hold positive states as logarithms. So they are interpolated at
Greville's sites, on more and more knots until the two agree. The knots are evenly spaced, because fda's
`deriv.fd` projects on an even grid of ten points per basis function, and fails if one has none under it.
"""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from qlpspline import InputError, QLPSplineWarning
from qlpspline.api.extension import Fit, group_codes, positive_number

Curves = Callable[[np.ndarray], np.ndarray]
"""From times to [time, group, state]."""

_DEGREE = 5
_CHECKS = 8
"""Points in each interval. Between them the error is at most about a tenth larger."""
_MARGIN = 1.25
_GROWTH = 1.3
_FEWEST_INTERVALS = 8
_MOST_INTERVALS = 1000
"""Or twice the fit's own. fda's matrices are dense, so it is slow on more."""
_KINK_WIDTH = 1e-8
"""As a share of the domain, the gap between the knots that turn a corner."""
_LEAST_KINK = 0.01
"""A jump in slope, as a share of the steepest. The fit's own error leaves smaller ones at every knot."""


def simple_spline(fit: Fit, group: Any, tolerance: float) -> BSpline:
    """Its coefficients are [basis function, group, state]. `tolerance` is a share of each curve's peak."""
    basis, process, table = fit.estimate.basis, fit.design.problem.process, fit.design.table
    tolerance, codes = positive_number(tolerance, "tolerance"), group_codes(table, group)
    if (table.domain[codes] != table.domain[codes[0]]).any():
        raise InputError(
            "The groups have different domains, and so no common basis. Choose one with group, or fit them "
            "on one domain."
        )
    pieces = basis.by_group(fit.estimate.coefs)
    held = [BSpline(*pieces[code], basis.degree) for code in codes]
    breaks = np.unique(np.concatenate([spline.t for spline in held]))
    is_simple = len(held) == 1 and len(held[0].t) == len(breaks) + 2 * basis.degree
    if is_simple and not len(process.logged):
        return BSpline(held[0].t, held[0].c[:, None], basis.degree)

    def curves(times: np.ndarray) -> np.ndarray:
        return np.stack([process.natural(spline(times)) for spline in held], axis=1)

    kinks = np.unique(np.concatenate([_kinks(spline) for spline in held]))
    most = max(_MOST_INTERVALS, 2 * max(len(np.unique(spline.t)) for spline in held))
    count = _FEWEST_INTERVALS
    while True:
        found = _interpolant(curves, _even_breaks(breaks[0], breaks[-1], kinks, count))
        error = _MARGIN * _largest_error(found, curves, breaks)
        if error <= tolerance or count == most:
            break
        count = min(round(count * _GROWTH), most)
    if error > tolerance:
        message = (
            f"On {most} even intervals, the curves agree with the fit only to {error:.2g} of their size. "
            "Accept that with a larger tolerance, or use predict() for the fit itself."
        )
        warnings.warn(message, QLPSplineWarning, stacklevel=1)
    return found


def _kinks(spline: BSpline) -> np.ndarray:
    """The knots at which a slope jumps, as where an input does."""
    knots = np.unique(spline.t)
    after, before = spline(knots[:-1], 1), spline(np.nextafter(knots[1:], -np.inf), 1)
    steepest = np.maximum(np.abs(after), np.abs(before)).max(0)
    return knots[1:-1][(np.abs(after[1:] - before[:-1]) > _LEAST_KINK * steepest).any(1)]


def _even_breaks(start: float, end: float, kinks: np.ndarray, count: int) -> np.ndarray:
    """Even between the kinks. Each of those gets a tight cluster, which bends as a repeated knot does."""
    step = (end - start) / count
    corners = [start]
    for kink in kinks:
        if min(kink - corners[-1], end - kink) >= step:
            corners.append(kink)
    stretches = [np.linspace(a, b, int(np.ceil((b - a) / step)) + 1) for a, b in pairwise([*corners, end])]
    cluster = (np.arange(_DEGREE) - _DEGREE // 2) * _KINK_WIDTH * (end - start)
    return np.unique(np.concatenate([*stretches, *(corner + cluster for corner in corners[1:])]))


def _interpolant(curves: Curves, breaks: np.ndarray) -> BSpline:
    knots = np.pad(breaks, _DEGREE, mode="edge")
    sites = np.lib.stride_tricks.sliding_window_view(knots[1:-1], _DEGREE).mean(1)
    sites = np.clip(sites, breaks[0], breaks[-1])
    return make_interp_spline(sites, curves(sites), _DEGREE, knots)


def _largest_error(found: BSpline, curves: Curves, own_breaks: np.ndarray) -> float:
    """Between the knots of either spline the difference is smooth, and at them it peaks."""
    breaks = np.union1d(found.t, own_breaks)
    times = (breaks[:-1, None] + np.diff(breaks)[:, None] * np.arange(_CHECKS) / _CHECKS).ravel()
    exact = curves(times)
    return float((np.abs(found(times) - exact) / (np.abs(exact).max(0) + np.finfo(float).tiny)).max())
