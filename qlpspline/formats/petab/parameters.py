"""The parameter table: what is estimated, within which bounds, and under which priors."""

import math
from typing import Any, NamedTuple

import pandas as pd

from qlpspline._errors import InputError
from qlpspline.formats.petab.tables import cell
from qlpspline.formats.text import own_name, unsupported

_LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}


class Parameters(NamedTuple):
    nominal: dict[str, float]
    """The nominal values of all in the table; NaN where it gives none."""
    bounds: dict[str, tuple[float, float]]
    """The bounds of the parameters that are estimated."""
    priors: dict[str, Any]


def read_parameters(table: pd.DataFrame) -> Parameters:
    found = Parameters({}, {}, {})
    for identifier, row in table.iterrows():
        name = own_name(str(identifier))
        found.nominal[name] = float(cell(row, "nominalValue", math.nan))
        if not int(row["estimate"]):
            continue
        (low, high), prior = _prior(row, f"The parameter {identifier!r}")
        low, high = max(low, float(row["lowerBound"])), min(high, float(row["upperBound"]))
        if low == high:
            found.nominal[name] = low
            continue
        found.bounds[name] = low, high
        if prior is not None:
            found.priors[name] = prior
    return found


def _prior(row: pd.Series, where: str) -> tuple[tuple[float, float], Any]:
    """The limits of a uniform prior, or any other as `priors` takes it.

    PEtab maximises a density on the parameter's scale as it stands, without the Jacobian. A normal density
    of log θ, read as one of θ, is proportional to the log-normal whose μ is larger by σ².
    """
    kind = cell(row, "objectivePriorType", "parameterScaleUniform")
    given = cell(row, "objectivePriorParameters")
    everywhere, unit = (-math.inf, math.inf), _LOG_OF_BASE.get(row["parameterScale"])
    if given is None and kind.lower().endswith("uniform"):
        return everywhere, None
    try:
        a, b = map(float, str(given).split(";"))
    except ValueError:
        raise InputError(f"{where} has a {kind} prior, which needs two numbers, as in 0;1.") from None
    if unit and kind == "parameterScaleUniform":
        return (math.exp(a * unit), math.exp(b * unit)), None
    if unit and kind == "parameterScaleNormal":
        return everywhere, f"lognormal({a * unit + (b * unit) ** 2!r}, {b * unit!r})"
    match kind if unit else kind.removeprefix("parameterScale").lower():
        case "uniform":
            return (a, b), None
        case "normal":
            return everywhere, f"normal({a!r}, {b!r})"
        case "laplace":
            return everywhere, f"double_exponential({a!r}, {b!r})"
        case "logNormal" | "lognormal":
            return everywhere, f"lognormal({a!r}, {b!r})"
    raise unsupported(where, f"a {kind} prior on the scale {row['parameterScale']}")
