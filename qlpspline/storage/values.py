"""Numbers and text in strict JSON, where NaN is null and the infinities are "inf" and "-inf"."""

from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from qlpspline.core.arrays import Array

Json = dict[str, Any]
T = TypeVar("T")


def write(values: Any) -> Any:
    """A float, or an array of them as nested lists."""
    array = np.asarray(values, dtype=float)
    if np.isfinite(array).all():
        return array.tolist()
    cells = array.astype(object)
    cells[np.isnan(array)], cells[array == np.inf], cells[array == -np.inf] = None, "inf", "-inf"
    return cells.tolist()


def floats(part: Json, key: str, *shape: int, finite: bool = False) -> Array:
    """The array under `key`, which must have that shape; −1 stands for any length."""
    array = np.array(part[key], dtype=float)
    if not array.size and 0 in shape:
        return array.reshape([max(length, 0) for length in shape])
    if array.ndim != len(shape) or any(n not in (-1, m) for n, m in zip(shape, array.shape, strict=True)):
        raise ValueError(f"{key!r} has the wrong shape")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{key!r} is not finite")
    return array


def number(part: Json, key: str) -> float:
    return float(floats(part, key))


def positions(part: Json, key: str, length: int, limit: float) -> Array:
    """`length` whole numbers from 0 to below `limit`."""
    array = floats(part, key, length, finite=True)
    if ((array < 0) | (array >= limit) | (array % 1 != 0)).any():
        raise ValueError(f"{key!r} is out of range")
    return array.astype(np.intp)


def typed(part: Json, key: str, kind: type[T]) -> T:
    value = part[key]
    if not isinstance(value, kind):
        raise TypeError(f"{key!r} has the wrong type")
    return value


def texts(part: Json, key: str) -> tuple[str, ...]:
    found = typed(part, key, list)
    if not all(isinstance(text, str) for text in found):
        raise TypeError(f"{key!r} is not a list of text")
    return tuple(found)


def option(part: Json, key: str, options: Collection[str]) -> str:
    if (value := typed(part, key, str)) not in options:
        raise ValueError(f"{key!r} has an unknown value")
    return value
