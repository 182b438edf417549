"""What the core asks of a model function: the right-hand side, an observation or an initial value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from qlpspline.core.arrays import Array, Scalars

Pointwise = Callable[[float, Any, Sequence[float], Sequence[float]], Sequence[float]]
Jacobian = Callable[[float, Sequence[float], Sequence[float], Sequence[float]], Array]


class Banded(NamedTuple):
    """The derivatives by x, where each output depends only on states within `half` places of its own."""

    half: int
    band: Callable[[Any, Any, Scalars, Scalars], Array]
    """Gives S + (2·half + 1, d), in which the derivative of output i by state j is at [half + i − j, j]."""
    is_linear: bool = False
    """Whether they do not depend on the states."""
    is_constant: bool = False
    """Whether they depend on neither the states, the time nor the inputs."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of a jet [output, `width`] that may differ from zero.

    They end with the values in order. With an output for each state, they include the diagonal.
    """

    row: Array
    column: Array
    n_states: int
    width: int


Entries = Callable[[Array, Array, Scalars, Scalars], Array]
"""Gives a pattern's entries as [entry] + S. One that is not finite may still have a limit in the jet."""


class VectorFunction(Protocol):
    """n outputs of time t, d states x, q parameters p and inputs u, at many points at once.

    `t` has any shape S and `x` has shape S + (d,). Where the function is undefined it gives NaN or
    infinity and does not raise. Callers silence NumPy's floating-point warnings.
    """

    @property
    def may_switch(self) -> bool:
        """Whether an output may jump at a point that depends on x or p."""

    @property
    def uses_time(self) -> bool:
        """Whether an output may depend on t."""

    @property
    def n_couplings(self) -> int:
        """How many of the derivatives by x may differ from zero."""

    @property
    def continued(self) -> "VectorFunction | None":
        """The same, with zero for the negative base of a root or power; None if no base depends on x."""

    def reads_input(self, position: int) -> bool:
        """Whether an output may depend on that entry of u."""

    def values(self, t: Array, x: Array, p: Scalars, u: Scalars) -> Array:
        """The outputs, of shape S + (n,)."""

    def jet(self, t: Array, x: Array, p: Scalars, u: Scalars) -> Array:
        """A new array of shape S + (n, d + q + 1): derivatives by x, derivatives by p, then the value."""

    def patterned(self, wanted: tuple[bool, ...]) -> tuple[Pattern, Entries] | None:
        """The jet by its pattern, with only the `wanted` parameters; None if unknown."""

    @property
    def jacobian(self) -> Jacobian | Banded | None:
        """The derivatives by x at one point, for an integrator; None where it should take differences."""

    @property
    def pointwise(self) -> Pointwise:
        """The same function on plain floats, for an integrator. It may raise where it is undefined.

        One with a banded Jacobian takes and gives arrays.
        """
