"""From the user's arguments to the arrays of a fit."""

from qlpspline.model.conditions import Condition
from qlpspline.model.model import QLPSpline

__all__ = ["Condition", "QLPSpline"]
