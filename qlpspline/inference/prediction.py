"""Pointwise bands, by the delta method.

A quantity at one time changes by a·δα + b·δθ, where a touches one knot interval. Since δα = Z δθ + e, with
e of covariance M⁻¹ and independent of δθ, its variance is a M⁻¹ aᵀ + (aZ + b) V (aZ + b)ᵀ.
"""

from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np
import pandas as pd

from qlpspline.core.function import Array
from qlpspline.fitting.estimate import Estimate
from qlpspline.model.curves import Points, states_at
from qlpspline.model.design import Design
from qlpspline.model.fit import Fit, t_quantile

_SLAB = 2_000_000
_ARBITRARY = 1e-4
"""A quantity is undetermined if a change that the data cannot see moves it by this share of its size."""


@dataclass(frozen=True)
class Quantity:
    """A state or an observed column, and the scales on which its intervals are symmetric."""

    name: str
    state: int
    """−1 for a column that is not simply the state of its name."""
    column: int
    """−1 for a state that has no column."""
    scale: str = ""
    noise_scale: str = ""
    positive: bool = False


def quantities(design: Design) -> list[Quantity]:
    """The states, then the columns that are observed indirectly."""
    states, observation = design.system.states, design.problem.observation
    kinds = {column: transform.kind for column, transform in observation.transforms.items()}
    direct = {
        state: column
        for column, (name, state) in enumerate(zip(design.table.columns, observation.state, strict=True))
        if state >= 0 and name == states[state]
    }
    found = []
    for state, name in enumerate(states):
        kind = kinds.get(column := direct.get(state, -1), "")
        scale = "log" if state in design.problem.process.logged else kind
        found.append(Quantity(name, state, column, scale, kind, name in design.spec.positive))
    for column, name in enumerate(design.table.columns):
        if column not in direct.values():
            kind = kinds.get(column, "")
            found.append(Quantity(f"{name} (observed)" if name in states else name, -1, column, kind, kind))
    return found


class Prediction:
    """`predicted_mean` and `se_mean` are indexed by time, with a column per state and observed quantity."""

    def __init__(self, fit: Fit, points: Points, deriv: int = 0) -> None:
        states = fit.design.system.states
        self._quantities = [Quantity(name, j, -1) for j, name in enumerate(states)]
        if not deriv:
            self._quantities = quantities(fit.design)
        self._index, self._df = points.index, fit.df_inference
        self._sigma = fit.estimate.weights.precision**-0.5
        with np.errstate(all="ignore"):
            self._mean, self._error = _moments(fit, points, deriv, self._quantities)

    def _labelled(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._index.copy(), [q.name for q in self._quantities], copy=True)

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """The fitted curves."""
        return self._labelled(self._mean)

    @property
    def se_mean(self) -> pd.DataFrame:
        """Their standard errors; infinite where the data do not determine the curve."""
        return self._labelled(self._error)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level 1 − `alpha`, indexed by (variable, time) or (variable, group, time).

        `mean_ci_lower` and `mean_ci_upper` bound the curve. `obs_ci_lower` and `obs_ci_upper` bound a new
        measurement of weight 1, and are NaN for derivatives and for states that have no column.
        """
        quantile = t_quantile(self._df, alpha)
        names = "mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"
        frames = {}
        for quantity, mean, error in zip(self._quantities, self._mean.T, self._error.T, strict=True):
            sigma = self._sigma[quantity.column] if quantity.column >= 0 else np.nan
            with np.errstate(all="ignore"):
                curve = _interval(mean, error, 0.0, quantile, quantity.scale)
                new = _interval(mean, error, sigma, quantile, quantity.noise_scale)
            if quantity.positive:
                curve = np.maximum(curve, 0.0)
            frames[quantity.name] = pd.DataFrame(np.vstack([mean, error, curve, new]).T, self._index, names)
        return pd.concat(frames, names=["variable"])

    def __repr__(self) -> str:
        return f"<Prediction: {', '.join(q.name for q in self._quantities)} at {len(self._index)} times>"


def _interval(mean: Array, error: Array, sigma: float, quantile: float, scale: str) -> Array:
    """[2, point]: symmetric on `scale`, which is also that of the noise `sigma`."""
    signed = np.array([[-quantile], [quantile]])
    if scale == "log":
        relative = mean * np.exp(signed * np.hypot(error / mean, sigma))
        return np.where(mean > 0, relative, np.maximum(mean + signed * error, 0.0))
    if scale == "sqrt":
        # The slope of a root is infinite at zero, so it is never taken nearer than the error.
        rooted = np.where(np.isinf(error), error, error / (2 * np.sqrt(np.maximum(mean, error) + 1e-300)))
        return np.maximum(np.sqrt(np.maximum(mean, 0)) + signed * np.hypot(rooted, sigma), 0.0) ** 2
    return mean + signed * np.hypot(error, sigma)


class _Linear(NamedTuple):
    """Quantities as [point, quantity, ...]: their values, a, b, and the size of a typical change."""

    value: Array
    by_coefs: Array
    by_theta: Array
    size: Array


def observed_jet(estimate: Estimate, held: Array, points: Points) -> Array:
    """[point, column, d + q + 1] before any transform, from the held states [point, d]."""
    problem, times = estimate.problem, points.times[:, None]
    assert problem.observation.function is not None
    parameters, inputs = problem.parameters(estimate.theta, points.group), problem.inputs(times, points.group)
    return problem.observation.function.jet(times, held[:, None], parameters, inputs)[:, 0]


def _linearise(fit: Fit, points: Points, deriv: int, wanted: list[Quantity]) -> _Linear:
    estimate, problem = fit.estimate, fit.design.problem
    basis, d, logged = estimate.basis, problem.n_states, problem.process.logged
    interval, count = basis.locate(points.times, points.group), len(points.times)
    splines = [basis.values(points.times[:, None], interval, order)[:, 0] for order in range(deriv + 1)]
    states = [states_at(fit.design, basis, estimate.coefs, points, order) for order in range(deriv + 1)]
    own = np.repeat(splines[deriv][:, None], d, axis=1)
    # For x = exp z, δx = x δz, and Leibniz's rule gives its derivatives.
    own[:, logged] = sum(
        comb(deriv, k) * states[deriv - k][:, logged, None] * splines[k][:, None] for k in range(deriv + 1)
    )
    value, by_coefs = states[deriv], own[..., None] * np.eye(d)[:, None]
    by_theta = np.zeros((count, len(wanted), len(problem.layout.varying)))
    size = np.tile(estimate.weights.state_scale / problem.duration**deriv, (count, 1))
    size[:, logged] *= states[0][:, logged]
    if columns := [quantity.column for quantity in wanted[d:]]:
        if problem.observation.function is None:
            chosen = [*range(d), *problem.observation.state[columns]]
            value, by_coefs, size = value[:, chosen], by_coefs[:, chosen], size[:, chosen]
        else:
            held = basis.evaluate(estimate.coefs, points.times, points.group)
            jet = observed_jet(estimate, held, points)[:, columns]
            value, by_theta[:, d:] = np.hstack([value, jet[..., -1]]), jet[..., d:-1]
            by_coefs = np.hstack([by_coefs, splines[0][:, None, :, None] * jet[:, :, None, :d]])
            size = np.hstack(
                [size, np.abs(jet[..., :d]) @ estimate.weights.state_scale + np.abs(jet[..., -1])]
            )
    return _Linear(value, by_coefs.reshape(count, len(wanted), -1), by_theta, size)


def _slope_defects(estimate: Estimate, times: Array, group: Array) -> Array:
    """x′ − f as [point, d], on the user's scale."""
    problem, process = estimate.problem, estimate.problem.process
    held, slopes = (estimate.basis.evaluate(estimate.coefs, times, group, order) for order in (0, 1))
    # Just inside the domain, so that a jump at its end is read from the spline's side.
    at = np.minimum(times, np.nextafter(problem.domain[group, 1], -np.inf))[:, None]
    jet = process.jet(at, held[:, None], problem.parameters(estimate.theta, group), problem.inputs(at, group))
    defects = np.nan_to_num(slopes - jet[:, 0, :, -1])
    defects[:, process.logged] *= np.exp(held[:, process.logged])
    return defects


def _moments(fit: Fit, points: Points, deriv: int, wanted: list[Quantity]) -> tuple[Array, Array]:
    """Values and standard errors, [point, quantity]."""
    estimate = fit.estimate
    step, basis, blocks = estimate.step, estimate.basis, fit.covariance.blocks()
    unseen_coefs, unseen_theta = estimate.unseen_moves()
    width = step.coefficient_covariance.shape[-1]
    mean, error = np.empty((2, len(points.times), len(wanted)))
    length = max(_SLAB // width**2, 1)
    for first in range(0, len(mean), length):
        part = slice(first, first + length)
        times, group = points.times[part], points.group[part]
        mean[part], by_coefs, by_theta, size = _linearise(
            fit, Points(times, group, points.index[part]), deriv, wanted
        )
        interval = basis.locate(times, group)
        local = basis.index[interval]
        slopes = by_theta + (by_coefs @ step.response[local].reshape(len(times), width, -1))[..., :-1]
        variance = (by_coefs @ step.coefficient_covariance[interval] * by_coefs).sum(-1)
        variance += (slopes @ blocks[group] * slopes).sum(-1)
        if deriv == 1 and estimate.weights.limit:
            # Where a slope hardly depends on the estimates, the spline's own error is the larger part.
            variance += _slope_defects(estimate, times, group) ** 2
        moved = np.abs(by_coefs @ unseen_coefs[local].reshape(len(times), width, -1)).max(-1)
        moved += np.abs(slopes @ unseen_theta[group]).max(-1)
        error[part] = np.where(moved > _ARBITRARY * size, np.inf, np.sqrt(np.abs(variance)))
    return mean, error
