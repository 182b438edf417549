"""The distributions of a measurement y, given its mean and one more number, its scale."""

from typing import NamedTuple

import numpy as np
from scipy import special

from qlpspline.core.arrays import Array

T_DF = 4.0
"""Heavy enough to discount an outlier, with a finite variance (Lange, Little and Taylor, 1989)."""
LEAST_MEAN = 1e-9
"""Below it a count's mean falls as a reciprocal, so that a trial curve that dips under zero is drawn back."""
_LEAST_WEIGHED = 1e-3
"""A smaller mean is weighed as this one. The inverse of its own would magnify the curve's error."""
_CUSHION = 0.25
"""How far below zero a mean is most likely for a count of zero. That gains half as much log-likelihood."""
_TERMS = 30
"""Terms of the series for the information in a size. A geometric tail supplies the rest."""


class Scoring(NamedTuple):
    """Slopes of log p by the mean and scale, and their information's Cholesky factor [[a, c], [0, b]]."""

    by_mean: Array
    by_scale: Array
    a: Array
    b: Array
    c: Array | float = 0.0


class Family:
    name: str
    is_count = False

    def log_density(self, y: Array, mean: Array, scale: Array) -> Array:
        raise NotImplementedError

    def scoring(self, y: Array, mean: Array, scale: Array) -> Scoring:
        raise NotImplementedError

    def cdf(self, y: Array, mean: Array, scale: Array) -> Array:
        """P(Y ≤ y)."""
        raise NotImplementedError

    def survival(self, y: Array, mean: Array, scale: Array) -> Array:
        """P(Y > y)."""
        raise NotImplementedError

    def spread(self, mean: Array, scale: Array) -> Array:
        """About the standard deviation."""
        return scale

    def draw(self, rng: np.random.Generator, mean: Array, scale: Array) -> Array:
        raise NotImplementedError

    @property
    def expected(self) -> "Family":
        """The same, with an information that does not depend on the measurement."""
        return self

    def log_tail(self, limit: Array, mean: Array, scale: Array, above: Array) -> Array:
        """The log-probability of a value at or beyond the limit. If that underflows, its density serves."""
        tail = np.where(
            above, self.survival(limit - self.is_count, mean, scale), self.cdf(limit, mean, scale)
        )
        return np.where(tail > 1e-290, np.log(tail), self.log_density(limit, mean, scale))


class Normal(Family):
    name = "normal"

    def log_density(self, y: Array, mean: Array, scale: Array) -> Array:
        return -(((y - mean) / scale) ** 2) / 2 - np.log(scale * np.sqrt(2 * np.pi))

    def scoring(self, y: Array, mean: Array, scale: Array) -> Scoring:
        z = (y - mean) / scale
        return Scoring(z / scale, (z**2 - 1) / scale, 1 / scale, np.sqrt(2) / scale)

    def cdf(self, y: Array, mean: Array, scale: Array) -> Array:
        return special.ndtr((y - mean) / scale)

    def survival(self, y: Array, mean: Array, scale: Array) -> Array:
        return self.cdf(-y, -mean, scale)

    def draw(self, rng: np.random.Generator, mean: Array, scale: Array) -> Array:
        return mean + scale * rng.standard_normal(mean.shape)

    def log_tail(self, limit: Array, mean: Array, scale: Array, above: Array) -> Array:
        return special.log_ndtr(np.where(above, mean - limit, limit - mean) / scale)


class TruncatedNormal(Normal):
    """The measured part of a censored column, whose residuals do not have a mean of zero.

    Its information is the Hessian in (mean/scale, 1/scale), in which the likelihood is concave (Olsen, 1978).
    """

    def scoring(self, y: Array, mean: Array, scale: Array) -> Scoring:
        base = super().scoring(y, mean, scale)
        return base._replace(b=base.a, c=base.by_mean)

    @property
    def expected(self) -> Family:
        return Normal()


class Student(Family):
    name = "t"

    def log_density(self, y: Array, mean: Array, scale: Array) -> Array:
        constant = special.betaln(T_DF / 2, 0.5) + np.log(T_DF) / 2
        return -(T_DF + 1) / 2 * np.log1p(((y - mean) / scale) ** 2 / T_DF) - np.log(scale) - constant

    def scoring(self, y: Array, mean: Array, scale: Array) -> Scoring:
        z = (y - mean) / scale
        pull = (T_DF + 1) * z / (T_DF + z**2)
        a, b = np.sqrt(np.array([T_DF + 1, 2 * T_DF]) / (T_DF + 3))
        return Scoring(pull / scale, (pull * z - 1) / scale, a / scale, b / scale)

    def cdf(self, y: Array, mean: Array, scale: Array) -> Array:
        return special.stdtr(T_DF, (y - mean) / scale)

    def survival(self, y: Array, mean: Array, scale: Array) -> Array:
        return self.cdf(-y, -mean, scale)

    def draw(self, rng: np.random.Generator, mean: Array, scale: Array) -> Array:
        return mean + scale * rng.standard_t(T_DF, mean.shape)


def _positive(mean: Array) -> Array:
    return np.where(mean > LEAST_MEAN, mean, LEAST_MEAN**2 / (2 * LEAST_MEAN - np.minimum(mean, LEAST_MEAN)))


def _positive_slope(positive: Array) -> Array:
    return np.minimum(positive / LEAST_MEAN, 1.0) ** 2


class Poisson(Family):
    """Counts whose variance is their mean. The scale is not used."""

    name, is_count = "poisson", True

    def log_density(self, y: Array, mean: Array, scale: Array) -> Array:
        mean = _positive(mean)
        return y * np.log(mean) - mean - special.gammaln(y + 1)

    def scoring(self, y: Array, mean: Array, scale: Array) -> Scoring:
        mean = _positive(mean)
        slope, none = _positive_slope(mean), np.zeros_like(mean)
        return Scoring((y / mean - 1) * slope, none, slope / np.sqrt(np.maximum(mean, _LEAST_WEIGHED)), none)

    def cdf(self, y: Array, mean: Array, scale: Array) -> Array:
        return np.where(y < 0, 0.0, special.gammaincc(np.floor(np.abs(y)) + 1, _positive(mean)))

    def survival(self, y: Array, mean: Array, scale: Array) -> Array:
        return np.where(y < 0, 1.0, special.gammainc(np.floor(np.abs(y)) + 1, _positive(mean)))

    def spread(self, mean: Array, scale: Array) -> Array:
        return np.sqrt(_positive(mean))

    def draw(self, rng: np.random.Generator, mean: Array, scale: Array) -> Array:
        drawable = mean < 1e18
        return np.where(drawable, rng.poisson(np.where(drawable, np.maximum(mean, 0.0), 0.0)), mean)


class NegativeBinomial(Poisson):
    """Counts whose variance is mean + mean²/size. The scale is the size."""

    name = "negbinomial"

    def log_density(self, y: Array, mean: Array, scale: Array) -> Array:
        mean = _positive(mean)
        choices = -special.betaln(scale, y + 1) - np.log(scale + y)
        return choices - scale * np.log1p(mean / scale) - y * np.log1p(scale / mean)

    def scoring(self, y: Array, mean: Array, scale: Array) -> Scoring:
        mean = _positive(mean)
        slope, excess = _positive_slope(mean), 1 + mean / scale
        by_size = (
            special.psi(y + scale) - special.psi(scale) - np.log1p(mean / scale) + (mean - y) / (scale + mean)
        )
        a = slope / np.sqrt(np.maximum(mean, _LEAST_WEIGHED) * excess)
        return Scoring((y / mean - 1) / excess * slope, by_size, a, np.sqrt(_size_information(mean, scale)))

    def cdf(self, y: Array, mean: Array, scale: Array) -> Array:
        return np.where(
            y < 0, 0.0, special.betainc(scale, np.floor(np.abs(y)) + 1, scale / (scale + _positive(mean)))
        )

    def survival(self, y: Array, mean: Array, scale: Array) -> Array:
        mean = _positive(mean)
        return np.where(y < 0, 1.0, special.betainc(np.floor(np.abs(y)) + 1, scale, mean / (scale + mean)))

    def spread(self, mean: Array, scale: Array) -> Array:
        return np.sqrt(_positive(mean) * (1 + _positive(mean) / scale))

    def draw(self, rng: np.random.Generator, mean: Array, scale: Array) -> Array:
        return super().draw(
            rng, mean * rng.standard_gamma(np.nan_to_num(scale, nan=1.0) + 0 * np.isnan(mean)) / scale, scale
        )


class Cushioned(Family):
    """Counts whose mean may be pushed below zero by process noise.

    A count of zero costs its mean, so the most likely curve would stick at zero, on a corner at which the
    information has no limit. Here that cost goes on below zero as a parabola, which draws the curve back, and
    the information stops at the parabola's curvature.
    """

    is_count = True

    def __init__(self, counts: Family) -> None:
        self._counts, self.name = counts, counts.name

    def log_density(self, y: Array, mean: Array, scale: Array) -> Array:
        below = np.where(y == 0, np.minimum(mean, 0.0), 0.0)
        return self._counts.log_density(y, mean, scale) - below - below**2 / (2 * _CUSHION)

    def scoring(self, y: Array, mean: Array, scale: Array) -> Scoring:
        found = self._counts.scoring(y, np.where(y == 0, np.maximum(mean, LEAST_MEAN), mean), scale)
        below = np.where(y == 0, np.minimum(mean, 0.0), 0.0)
        a = np.where(y == 0, np.minimum(found.a, _CUSHION**-0.5), found.a)
        return found._replace(by_mean=found.by_mean - below / _CUSHION, a=a)

    def cdf(self, y: Array, mean: Array, scale: Array) -> Array:
        return self._counts.cdf(y, mean, scale)

    def survival(self, y: Array, mean: Array, scale: Array) -> Array:
        return self._counts.survival(y, mean, scale)

    def spread(self, mean: Array, scale: Array) -> Array:
        return self._counts.spread(mean, scale)

    def draw(self, rng: np.random.Generator, mean: Array, scale: Array) -> Array:
        return self._counts.draw(rng, mean, scale)


def _size_information(mean: Array, size: Array) -> Array:
    """Fisher's series, Σ j! q^(j+1) / ((j + 1) size (size + 1) … (size + j)) with q = mean/(mean + size)."""
    q, j = mean / (mean + size), np.arange(1, _TERMS + 1)[:, None]
    terms = q / size * np.cumprod(q * j / (size + j), axis=0) / (j + 1)
    ratio = q * _TERMS / (size + _TERMS)
    return terms.sum(0) + terms[-1] * ratio / (1 - ratio + 1 / _TERMS**2)


FAMILIES: dict[str, Family] = {
    each.name: each for each in (Normal(), Poisson(), NegativeBinomial(), Student())
}
