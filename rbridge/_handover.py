"""A Python fit, handed to the embedded R."""

from typing import TYPE_CHECKING, Any

from qlpspline._errors import InputTypeError

from . import _embedded
from ._transport import call_r

if TYPE_CHECKING:
    from qlpspline import QLPSplineResults

with_functions: dict[str, "QLPSplineResults"] = {}
"""Fits that R has been given, by their JSON text, where that text leaves out a Python function."""


def to_r(results: "QLPSplineResults", name: str = "fit") -> Any:
    """Make `results` the variable `name` in the embedded R, as if `qlpspline()` had fitted it there.

    `run_r("summary(fit)")` then works. Returns the same R object, for use with rpy2. A model or input
    that is a Python function stays usable for as long as this process runs.
    """
    from qlpspline import QLPSplineResults
    from qlpspline.storage.functions import AbsentFunction, AbsentInput

    from ._describe import describe, function_inputs

    if not isinstance(results, QLPSplineResults):
        raise InputTypeError(f"results must be what QLPSpline.fit returns, not a {type(results).__name__}.")
    if not isinstance(name, str) or not name:
        raise InputTypeError(f"name is {name!r}. Give the name of an R variable as text.")
    fit, ode, table = describe(results), results.model.ode, results._table
    functions = [ode._function, *(each for forcings in table.inputs.values() for each in forcings)]
    whole = not any(isinstance(each, AbsentFunction | AbsentInput) for each in functions)
    if whole and (ode.equations is None or function_inputs(table)):
        with_functions[fit["json"]] = results
    call_r("receive_fit", fit, name)
    return _embedded.variable(name)
