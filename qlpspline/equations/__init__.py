"""From text or a Python function to a vectorised right-hand side with its derivatives."""

from qlpspline.equations.inputs import Input
from qlpspline.equations.ode import ODE

__all__ = ["ODE", "Input"]
