"""Sizes taken from the problem itself, which make every setting of a fit independent of units."""

from dataclasses import replace

import numpy as np

from qlpspline.core.function import Array
from qlpspline.core.linearisation import Point
from qlpspline.core.problem import Problem
from qlpspline.core.step import Weights

from .noise import mean_squares

LONG_RECORD = 55
"""Intervals in one group."""


def state_scales(point: Point, fallback: Array) -> Array:
    """How much each state varies, or a share of its level where it hardly does."""
    states = point.process.states.reshape(-1, len(fallback))
    high, low = states.max(0), states.min(0)
    scale = np.maximum((high - low) / 3, 1e-3 * np.maximum(high, -low))
    if len(logged := point.grid.problem.process.logged):
        scale[logged] = np.clip(scale[logged], 0.1, 3.0)
    return np.where(scale > 1e-9 * fallback, scale, fallback)


def rescaled(weights: Weights, scale: Array) -> Weights:
    """The same weights, relative to new sizes of the states."""
    return replace(
        weights, state_scale=scale, compliance=weights.compliance * (weights.state_scale / scale) ** 2
    )


def compliance_at(problem: Problem, span: float, precision: Array, scale: Array) -> Array:
    """The γ at which the curves follow the ODE over times shorter than `span`, and the data over longer."""
    information = precision @ problem.variation / len(precision)
    return span**2 * information / (problem.duration * problem.n_groups * scale**2)


def mesh_tolerance(point: Point) -> float:
    """The relative error in the states that should leave the estimates where they are."""
    problem = point.grid.problem
    relative_noise = np.sqrt(mean_squares(problem, point.column_ssr) * problem.counts / problem.variation)
    # Derivatives are less accurate than values, and no integrator checks a condition.
    order = 0 if problem.conditions is None else 0.5 + min(problem.conditions.deriv.max(), 2)
    # Over many periods errors in phase add up, while standard errors shrink.
    order += point.grid.basis.n_intervals > LONG_RECORD * problem.n_groups
    return float(np.clip(1e-2 * relative_noise.min(), 1e-8, 1e-3) * 0.03**order)


def ceiling(point: Point, weights: Weights) -> Array:
    """The γ beyond which G is lost in the rounding of R."""
    span = 3e5 * float(np.median(point.grid.basis.width))
    return compliance_at(point.grid.problem, span, weights.precision, weights.state_scale)


def saturation(problem: Problem, weights: Weights) -> Array:
    """The γ beyond which a fit is taken to be its limit."""
    return compliance_at(problem, 1e3 * problem.duration, weights.precision, weights.state_scale)
