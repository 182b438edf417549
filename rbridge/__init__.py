"""qlpspline from R, and generalised profiling in R from Python. R starts on first use."""

from ._compare import compare, compare_lynx_hare
from ._comparison import Comparison
from ._library import RUnavailableError
from ._profile import ProfileResults, profile
from ._session import run_r, to_r
from ._transport import RError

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
