"""The fitted curves as splines on simple knots, which is what fda computes with.

A fit's own splines repeat every knot, and hold positive states as logarithms. So they are interpolated at
Greville's sites, and each interval in which the two disagree is halved.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from qlpspline import InputError, QLPSplineWarning
from qlpspline.api.extension import Fit, group_codes, positive_number

Curves = Callable[[np.ndarray], np.ndarray]
"""A function from times to [time, group, state]."""

_DEGREE = 5
"""A degree at which the second derivative, which roughness penalties integrate, is still cubic."""
_CHECKS = 8
"""Points in each interval at which the error is measured."""
_MARGIN = 1.25
"""Between those points the error is at most about a tenth larger."""
_UNEVENNESS = 8
"""The most by which the mean interval may exceed the narrowest. fda's `deriv.fd` projects on an even grid
of ten points for each basis function, and fails where the knots are closer than those."""
_FEWEST_INTERVALS = 64
"""fda is as quick on these as on fewer, and the derivatives are better."""
_CELLS = 2**14
"""Knots lie on a grid of this many cells. That allows 2,048 intervals, on which fda takes minutes."""


def simple_spline(fit: Fit, group: Any, tolerance: float) -> BSpline:
    """A spline with coefficients [basis function, group, state], within `tolerance` of each curve's peak."""
    basis, process, table = fit.estimate.basis, fit.design.problem.process, fit.design.table
    if fit.design.system.space:
        raise InputError("A PDE has no one curve for each state. Use predict(), with at.")
    tolerance, codes = positive_number(tolerance, "tolerance"), group_codes(table, group)
    if (table.domain[codes] != table.domain[codes[0]]).any():
        raise InputError(
            "The groups have different domains, and so no common basis. Choose one with group, or fit them "
            "on one domain."
        )
    if (
        np.ptp(fit.estimate.coefs[basis.index[basis.jumps], fit.design.stated], axis=1).max(initial=0.0)
        > tolerance * fit.estimate.weights.state_scale.min()
    ):
        raise InputError("The curves jump at events, which a smooth basis cannot hold. Use predict().")
    pieces = basis.by_group(fit.estimate.coefs[:, fit.design.stated])
    held = [BSpline(*pieces[code], basis.degree) for code in codes]
    breaks = np.unique(np.concatenate([spline.t for spline in held]))
    is_simple = len(held) == 1 and len(held[0].t) == len(breaks) + 2 * basis.degree
    if is_simple and _is_even_enough(breaks) and not len(process.logged):
        return BSpline(held[0].t, held[0].c[:, None], basis.degree)

    def curves(times: np.ndarray) -> np.ndarray:
        return np.stack([process.natural(spline(times)) for spline in held], axis=1)

    return _refined(curves, breaks, tolerance)


def _refined(curves: Curves, own_breaks: np.ndarray, tolerance: float) -> BSpline:
    grid = np.linspace(own_breaks[0], own_breaks[-1], _CELLS + 1)
    places = np.linspace(0, _CELLS, _FEWEST_INTERVALS + 1).astype(int)
    while True:
        found = _interpolant(curves, grid[places])
        errors = _MARGIN * _errors(found, curves, own_breaks)
        # An error spreads to the neighbouring intervals, so the worst are mended first.
        halve = (errors > max(tolerance, errors.max() / 2)) & (np.diff(places) > 1)
        if not halve.any():
            break
        places = _halved(places, halve)
        while not _is_even_enough(places):
            places = _halved(places, np.diff(places) == np.diff(places).max())
    if errors.max() > tolerance:
        message = (
            f"On {len(errors)} intervals, the curves agree with the fit only to {errors.max():.2g} of their "
            "size. Accept that with a larger tolerance, or use predict() for the fit itself."
        )
        warnings.warn(message, QLPSplineWarning, stacklevel=1)
    return found


def _is_even_enough(breaks: np.ndarray) -> bool:
    widths = np.diff(breaks)
    return bool(widths.mean() <= _UNEVENNESS * widths.min())


def _halved(places: np.ndarray, which: np.ndarray) -> np.ndarray:
    return np.union1d(places, (places[:-1] + places[1:])[which] // 2)


def _interpolant(curves: Curves, breaks: np.ndarray) -> BSpline:
    knots = np.pad(breaks, _DEGREE, mode="edge")
    sites = np.lib.stride_tricks.sliding_window_view(knots[1:-1], _DEGREE).mean(1)
    sites = np.clip(sites, breaks[0], breaks[-1])
    return make_interp_spline(sites, curves(sites), _DEGREE, knots)


def _errors(found: BSpline, curves: Curves, own_breaks: np.ndarray) -> np.ndarray:
    """The largest in each interval of `found`. The difference is smooth between the knots of both."""
    breaks = np.union1d(found.t, own_breaks)
    times = (breaks[:-1, None] + np.diff(breaks)[:, None] * np.arange(_CHECKS) / _CHECKS).ravel()
    exact = curves(times)
    shares = np.abs(found(times) - exact) / (np.abs(exact).max(0) + np.finfo(float).tiny)
    return np.maximum.reduceat(shares.max((1, 2)), np.searchsorted(times, np.unique(found.t)[:-1]))
