"""qlpspline from R, and generalised profiling in R from Python. R starts on first use."""

from ._compare import compare, compare_lynx_hare
from ._comparison import Comparison
from ._errors import RError, RUnavailableError
from ._handover import to_r
from ._profile import ProfileResults, profile
from ._run import run_r

__all__ = [
    "Comparison",
    "ProfileResults",
    "RError",
    "RUnavailableError",
    "compare",
    "compare_lynx_hare",
    "profile",
    "run_r",
    "to_r",
]
