"""Run R code as Rscript would."""

from typing import Any

from ._errors import RError
from ._transport import call_r


def run_r(code: str) -> Any:
    """Run R `code` in the embedded R, where `library(qlpspline)` needs no installation.

    Visible values are printed to `sys.stdout`, and messages and warnings to `sys.stderr`. Variables
    last from one call to the next. An R error raises `RError`, and so does `quit()` with a status
    other than zero.

    Returns the last value where it is plain data: a number, string or bool for a vector of length
    one, an array for a numeric vector or matrix, a dict for a named vector or list, a DataFrame
    for a data frame. Anything else, such as a function or an `lm` fit, gives None.
    """
    if not isinstance(code, str):
        raise TypeError(f"code must be a string of R code, not a {type(code).__name__}.")
    outcome = call_r("run_code", code)
    if outcome.get("status"):
        raise RError(f"The R code quit with status {outcome['status']}.")
    return outcome.get("value")
