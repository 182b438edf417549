"""What the descent and the Hessian ask of a marginal likelihood at one value of its unknowns, ψ."""

from typing import Protocol, Self, TypeVar

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.step import Weights
from qlpspline.core.linear.arrow import Layout, Quadratic


class Marginalised(Protocol):
    """Whatever is integrated out is at its mode. Each group sees m of the unknowns."""

    @property
    def psi(self) -> Array: ...

    @property
    def point(self) -> Point: ...

    @property
    def weights(self) -> Weights: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def is_variance(self) -> Array:
        """For each entry of ψ."""

    @property
    def never_zero(self) -> Array:
        """The positions in ψ that always change by factors."""

    @property
    def value(self) -> float:
        """What is minimised: −2 log L, with any priors and corrections."""

    @property
    def gradient(self) -> Array:
        """[group, m]: each group's part of the gradient of half the deviance."""

    @property
    def information(self) -> Array:
        """[group, m, m], in place of the Hessian of half the deviance."""

    def model(self, hessian: Array | None = None) -> Quadratic:
        """The value near here."""

    def near(self, psi: Array) -> Self | None:
        """At another ψ. None where the mode is not found from here."""


AnyMode = TypeVar("AnyMode", bound=Marginalised)
