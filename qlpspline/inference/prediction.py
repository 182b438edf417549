"""The curves and the observed quantities with their pointwise intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qlpspline._arguments import read_alpha
from qlpspline._errors import InputError
from qlpspline.core.arrays import Array
from qlpspline.core.density.families import FAMILIES, Family
from qlpspline.core.density.mixtures import Mixture
from qlpspline.core.model.process import Transform
from qlpspline.inference.bands import Quantity, fitted_course, moments, quantities
from qlpspline.model.curves import Points, jet_at, states_at
from qlpspline.model.fit import Fit, t_quantile


class Prediction:
    """`predicted_mean` and `se_mean` are by time, with a column per state, indirect column and definition."""

    def __init__(
        self,
        index: pd.Index,
        wanted: list[Quantity],
        mean: Array,
        error: Array,
        limits: Callable[[float], Array],
    ) -> None:
        """`limits` gives, for an alpha, those of the curves and of new measurements: [4, point, quantity]."""
        self._index, self._quantities = index, wanted
        self._mean, self._error, self._find_limits = mean, error, limits

    def _labelled(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._index.copy(), [q.name for q in self._quantities], copy=True)

    @property
    def predicted_mean(self) -> pd.DataFrame:
        """The fitted curves."""
        return self._labelled(self._mean)

    @property
    def se_mean(self) -> pd.DataFrame:
        """The curves' standard errors; infinite where the data do not determine the curve."""
        return self._labelled(self._error)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level 1 − `alpha`, indexed by (variable, time) or (variable, group, time).

        `mean_ci_lower` and `mean_ci_upper` bound the curve. `obs_ci_lower` and `obs_ci_upper` bound a new
        measurement of weight 1, and are NaN for derivatives and for states that have no column.
        """
        names = "mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"
        table = np.concatenate([[self._mean, self._error], self.limits(read_alpha(alpha))])
        frames = {
            q.name: pd.DataFrame(each, self._index, names)
            for q, each in zip(self._quantities, table.T, strict=True)
        }
        return pd.concat(frames, names=["variable"])

    def limits(self, alpha: float) -> Array:
        """The last four columns of `summary_frame`, as [column, time, variable]."""
        with np.errstate(all="ignore"):
            return self._find_limits(alpha)

    def __repr__(self) -> str:
        return f"<Prediction: {', '.join(q.name for q in self._quantities)} at {len(self._index)} times>"


def by_delta_method(
    fit: Fit, points: Points, wanted: list[Quantity], states: Array, mean: Array, error: Array
) -> Prediction:
    scales, families = np.tile(fit.sigma, (len(states), 1)), (FAMILIES["normal"],) * len(fit.sigma)
    if (likelihood := fit.design.problem.likelihood) is not None:
        jet = jet_at(fit.design, likelihood.scale.function, fit.estimate.theta, states, points)
        scales, families = (
            np.abs(jet[..., -1]) / np.sqrt(fit.estimate.weights.precision),
            tuple(likelihood.families),
        )
    limits = _Limits(wanted, mean, error, fit.df_inference, families, scales)
    return Prediction(points.index, wanted, mean, error, limits)


@dataclass(frozen=True)
class _Limits:
    wanted: list[Quantity]
    mean: Array
    error: Array
    df: float
    families: Sequence[Family]
    scales: Array

    def __call__(self, alpha: float) -> Array:
        quantile, found = t_quantile(self.df, alpha), []
        for quantity, mean, error in zip(self.wanted, self.mean.T, self.error.T, strict=True):
            curve = _interval(mean, error, 0.0, quantile, quantity.scale)
            new = self._new_measurement(quantity, mean, error, quantile, alpha)
            found.append(np.vstack([np.maximum(curve, 0.0) if quantity.positive else curve, new]))
        return np.stack(found, axis=-1)

    def _new_measurement(
        self, quantity: Quantity, mean: Array, error: Array, quantile: float, alpha: float
    ) -> Array:
        if quantity.column < 0:
            return np.full((2, len(mean)), np.nan)
        family, scale = self.families[quantity.column], self.scales[:, quantity.column]
        if family.name == "normal":
            return _interval(mean, error, scale, quantile, quantity.noise_scale)
        if not quantity.noise_scale:
            return np.array(
                [Mixture(family, mean, scale, error).quantile(share) for share in (alpha / 2, 1 - alpha / 2)]
            )
        transform = Transform(quantity.noise_scale, 1e-300)
        level, slope = transform(mean)
        mixture = Mixture(family, level, scale, error * slope)
        return transform.inverse(np.array([mixture.quantile(share) for share in (alpha / 2, 1 - alpha / 2)]))


def prediction(fit: Fit, points: Points, deriv: int = 0) -> Prediction:
    if deriv > 1 and fit.estimate.weights.marginal:
        raise InputError(
            f'deriv is {deriv}, but curves with process noise, as compliance="ml" gives, are too rough to '
            "have a band for that derivative. Give 0 or 1."
        )
    wanted = [Quantity(name, j, -1) for j, name in enumerate(fit.design.system.states)]
    wanted = wanted if deriv else quantities(fit.design)
    with np.errstate(all="ignore"):
        mean, error = moments(fit, fitted_course(fit.estimate), points, deriv, wanted)
        states = states_at(fit.design, fit.estimate.basis, fit.estimate.coefs, points)
    return by_delta_method(fit, points, wanted, states, mean, error)


def _interval(mean: Array, error: Array, sigma: Array | float, quantile: float, scale: str) -> Array:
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
