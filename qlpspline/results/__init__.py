"""What a fit returns."""

from qlpspline.results.iteration import Iteration
from qlpspline.results.results import QLPSplineResults

__all__ = ["Iteration", "QLPSplineResults"]
