"""Checks that several arguments share."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qlpspline._errors import InputError, InputTypeError, unknown_name
from qlpspline.core.function import Array
from qlpspline.equations.ode import _number as number

__all__ = ["by_name", "choice", "count", "mapping", "names", "number", "positive_number", "spread"]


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


def positive_number(value: Any, where: str) -> float:
    found = number(value, where)
    if found <= 0:
        raise InputError(f"{where} is {found:g}. Give a number above zero.")
    return found


def count(value: Any, where: str, least: int = 0, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer():
        raise InputTypeError(f"{where} is {value!r}. Give a whole number.")
    whole = int(float(value))
    if not least <= whole <= most:
        allowed = f"{least:,} or more" if most == np.inf else f"a number from {least:,} to {most:,}"
        raise InputError(f"{where} is {whole:,}. Give {allowed}.")
    return whole


def spread(given: Any, known: Sequence[str], kind: str, where: str) -> Array:
    """A positive number for each name, from one for all or a mapping; NaN for names that it leaves out."""
    if not is_labelled(given):
        return np.full(len(known), positive_number(given, where))
    found = by_name(given, known, kind, where)
    return np.array([positive_number(found[n], f"{where}[{n!r}]") if n in found else np.nan for n in known])
