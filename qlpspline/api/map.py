"""Equations in discrete time."""

from collections.abc import Iterable, Mapping

from qlpspline._arguments import positive_number
from qlpspline.api.ode import InTime
from qlpspline.equations.system import system_from_text


class Map(InTime):
    """A system of difference equations, x(t + step) = g(t, x(t), p, u(t)).

    Parameters
    ----------
    equations : mapping
        The next value of each state, as text in the states, the inputs and the time `t` as they are now.
    step : float
        The time from one value to the next. Every time must be a whole number of steps from the start.
    params, inputs, define
        As for `ODE`.

    Examples
    --------
    >>> Map({"N": "N*exp(r*(1 - N/K))"}).params
    ('r', 'K')
    """

    def __init__(
        self,
        equations: Mapping[str, str],
        *,
        step: float = 1,
        params: Iterable[str] | None = None,
        inputs: Iterable[str] = (),
        define: Mapping[str, str] | None = None,
    ) -> None:
        self._plain = system_from_text(equations, params, inputs, define, step=positive_number(step, "step"))

    @property
    def step(self) -> float:
        """The time from one value to the next."""
        return self._plain.step

    def __repr__(self) -> str:
        named = {"params": list(self.params), "inputs": list(self.inputs), "define": self.definitions}
        given = "".join(f", {key}={value!r}" for key, value in named.items() if value)
        return f"Map({self.equations}, step={self.step:g}{given})"
