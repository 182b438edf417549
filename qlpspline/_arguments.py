"""Checks that several arguments share."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qlpspline._errors import InputError, InputTypeError, unknown_name


def is_labelled(value: Any) -> bool:
    return isinstance(value, Mapping) or (hasattr(value, "keys") and getattr(value, "ndim", 0) == 1)


def mapping(given: Any, where: str) -> dict[Any, Any]:
    """A copy of a mapping or a Series."""
    if given is None:
        return {}
    if not is_labelled(given):
        raise InputTypeError(
            f"{where} must be a mapping such as {{name: value}}, not a {type(given).__name__}."
        )
    return dict(given.items())


def by_name(given: Any, known: Sequence[str], kind: str, where: str) -> dict[str, Any]:
    found = mapping(given, where)
    names(list(found), known, kind, where)
    return found


def names(given: Any, known: Sequence[str], kind: str, where: str) -> tuple[str, ...]:
    if given is None:
        return ()
    if not isinstance(given, Iterable):
        raise InputTypeError(f"{where} must be a list of names, not a {type(given).__name__}.")
    found = (given,) if isinstance(given, str) else tuple(given)
    allowed = set(known)
    for name in found:
        if not isinstance(name, str) or name not in allowed:
            raise unknown_name(name, kind, known, where)
    return found


def choice(given: Any, options: Sequence[str], where: str) -> str:
    if not isinstance(given, str) or given not in options:
        raise unknown_name(given, "option", options, where)
    return given


def number(value: Any, where: str) -> float:
    try:
        number = None if np.ndim(value) or np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError):
        number = None
    if number is None:
        raise InputTypeError(f"{where} is {value!r}. Give one real number.")
    if not math.isfinite(number):
        raise InputError(f"{where} is {number}. Give a finite number.")
    return number


def positive_number(value: Any, where: str) -> float:
    found = number(value, where)
    if found <= 0:
        raise InputError(f"{where} is {found:g}. Give a number above zero.")
    return found


def read_alpha(alpha: Any) -> float:
    alpha = number(alpha, "alpha")
    if not 0 < alpha < 1:
        raise InputError(
            f"alpha is {alpha:g}. Give a number between 0 and 1, such as 0.05 for 95% intervals."
        )
    return alpha


def count(value: Any, where: str, least: int = 0, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer():
        raise InputTypeError(f"{where} is {value!r}. Give a whole number.")
    whole = int(float(value))
    if not least <= whole <= most:
        allowed = f"{least:,} or more" if most == np.inf else f"a number from {least:,} to {most:,}"
        raise InputError(f"{where} is {whole:,}. Give {allowed}.")
    return whole


def spread(given: Any, known: Sequence[str], kind: str, where: str) -> np.ndarray:
    """A positive number for each name, from one for all or a mapping; NaN for names that it leaves out."""
    if not is_labelled(given):
        return np.full(len(known), positive_number(given, where))
    found = by_name(given, known, kind, where)
    return np.array([positive_number(found[n], f"{where}[{n!r}]") if n in found else np.nan for n in known])


def spread_over_all(given: Any, known: Sequence[str], kind: str, where: str) -> np.ndarray:
    """A value for every name, as from `spread`, but with none left out."""
    values = spread(given, known, kind, where)
    require_all(given, known, where)
    return values


def require_all(given: Any, known: Sequence[str], where: str) -> None:
    for name in known if is_labelled(given) else ():
        if name not in given:
            raise InputError(
                f"{where} has no value for {name!r}. Give one for each of {', '.join(known[:20])}."
            )


def n_jobs(given: Any) -> int | None:
    """The number of processes. As in joblib, a negative number counts back from the number of cores."""
    if given is not None and (given := count(given, "n_jobs", -1024)) == 0:
        raise InputError("n_jobs is 0. Give a number of processes, or -1 for one per core.")
    return given
