"""qlpspline from R, and generalised profiling in R from Python. R starts on first use."""

from ._errors import RError, RUnavailableError
from ._profile import ProfileResults, profile
from ._run import run_r

__all__ = ["ProfileResults", "RError", "RUnavailableError", "profile", "run_r"]
