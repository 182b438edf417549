"""Python values to and from the bytes of R's `serialize()`, version 2 (R Internals, section 1.8).

rpy2 and reticulate each convert values in their own lossy way, but both pass bytes intact.
`to_wire()` in the R package first reduces a value to the few types that are read here.

    R                                     Python
    NULL                                  None
    length one, no names, not in I()      float, int, bool or str; NA is NaN or None
    double, integer, logical vector       ndarray; with NA, integers are floats and logicals a list
    character vector                      list, with None for NA
    matrix, array                         ndarray, without the dimnames
    named vector, named list              dict (and Series -> named vector)
    unnamed list                          list (and a list of scalars of one kind -> vector)
    data.frame                            DataFrame (a named index becomes a column)
    factor, Date, POSIXct, difftime       Categorical, datetime64, DatetimeIndex in UTC, timedelta64
    function                              callable
"""

import struct
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

_SYMBOL, _PAIR, _CHARS, _LOGICAL, _INTEGER, _DOUBLE, _STRING, _LIST = 1, 2, 9, 10, 13, 14, 16, 19
_NULL, _REFERENCE = 254, 255
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _UTF8 = 1 << 8, 1 << 9, 1 << 10, 1 << 15
_NA_INTEGER = -(2**31)
_NA_DOUBLE = struct.unpack(">d", bytes.fromhex("7ff00000000007a2"))[0]
_HEADER = b"X\n" + struct.pack(">3i", 2, 0x040000, 0x020300)
_FUNCTION = "qlpspline_function"


def decode(payload: bytes, function: Callable[[int], Callable[..., Any]]) -> Any:
    """The value in `payload`. `function` makes the callable for the handle of an R closure."""
    return _Reader(payload, function).value()


def encode(value: Any, handle: Callable[[Callable[..., Any]], int]) -> bytes:
    """The bytes for R's `unserialize()`. `handle` registers a callable and returns its number."""
    return _HEADER + _item(value, handle)


class _Reader:
    def __init__(self, payload: bytes, function: Callable[[int], Callable[..., Any]]) -> None:
        self._payload, self._function = payload, function
        self._position = len(_HEADER)
        self._symbols: list[str] = []

    def value(self, as_vector: bool = False) -> Any:
        flags = self._integer()
        kind = flags & 0xFF
        if kind == _NULL:
            return None
        size = self._integer()
        items: Any
        if kind == _DOUBLE:
            items = np.frombuffer(self._take(8 * size), ">f8").astype(float)
            # R's NA is a signalling NaN, on which NumPy's arithmetic warns. A quiet one is still NA to R.
            items.view(np.uint64)[np.isnan(items)] |= np.uint64(1 << 51)
        elif kind in (_INTEGER, _LOGICAL):
            items = _with_missing(np.frombuffer(self._take(4 * size), ">i4").astype(np.int64), kind)
        elif kind == _STRING:
            items = [self._string() for _ in range(size)]
        elif kind == _LIST:
            items = [self.value() for _ in range(size)]
        else:
            raise TypeError(f"An R object of type code {kind} is not plain data.")
        attributes = self._attributes() if flags & _HAS_ATTRIBUTES else {}
        return self._interpret(kind, items, attributes, as_vector)

    def _interpret(self, kind: int, items: Any, attributes: dict[str, Any], as_vector: bool) -> Any:
        match attributes.get("class", [None])[0]:
            case "AsIs":
                as_vector = True
            case str(name) if name == _FUNCTION:
                return self._function(int(items[0]))
            case str(name):
                return _labelled(name, items, attributes)
        if "dim" in attributes:
            array = items if isinstance(items, np.ndarray) else np.array(items, dtype=object)
            return array.reshape(attributes["dim"], order="F")
        if "names" in attributes:
            values = items.tolist() if isinstance(items, np.ndarray) else items
            return dict(zip(attributes["names"], values, strict=True))
        if kind == _LIST or len(items) != 1 or as_vector:
            return items
        if kind == _INTEGER and np.isnan(items[0]):
            return None
        return items.item() if isinstance(items, np.ndarray) else items[0]

    def _attributes(self) -> dict[str, Any]:
        attributes = {}
        while self._integer() & 0xFF == _PAIR:
            tag = self._integer()
            if tag & 0xFF != _REFERENCE:
                self._symbols.append(self._string() or "")
            name = self._symbols[(tag >> 8) - 1 if tag & 0xFF == _REFERENCE else -1]
            attributes[name] = self.value(as_vector=True)
        return attributes

    def _string(self) -> str | None:
        self._integer()
        size = self._integer()
        return None if size < 0 else self._take(size).decode(errors="replace")

    def _integer(self) -> int:
        return int.from_bytes(self._take(4), "big", signed=True)

    def _take(self, size: int) -> bytes:
        self._position += size
        return self._payload[self._position - size : self._position]


def _with_missing(codes: Any, kind: int) -> Any:
    missing = codes == _NA_INTEGER
    if kind == _INTEGER:
        return np.where(missing, np.nan, codes) if missing.any() else codes
    return np.where(missing, np.array(None), codes != 0).tolist() if missing.any() else codes != 0


def _labelled(name: str, items: Any, attributes: dict[str, Any]) -> Any:
    if name == "data.frame":
        frame = pd.DataFrame(dict(enumerate(items)))
        frame.columns = pd.Index(attributes.get("names", []))
        return frame
    if name == "factor":
        return pd.Categorical.from_codes(np.nan_to_num(items).astype(int) - 1, attributes["levels"])
    # A double holds today's POSIXct to about 0.2 microseconds.
    microseconds = np.round(items * (86400e6 if name == "Date" else 1e6))
    counts = np.where(np.isfinite(microseconds), microseconds, -(2.0**63)).astype(np.int64)
    times = counts.view("m8[us]" if name == "difftime" else "M8[us]")
    return pd.DatetimeIndex(times, tz="UTC") if name == "POSIXct" else times


def _item(value: Any, handle: Callable[[Callable[..., Any]], int]) -> bytes:
    if value is None:
        return _pack(_NULL)
    if isinstance(value, str | bool | int | float | np.generic | np.ndarray):
        return _array(np.asarray(value, dtype=object if isinstance(value, str) else None), {})
    if isinstance(value, Mapping):
        return _list([_item(item, handle) for item in value.values()], {"names": list(map(str, value))})
    if isinstance(value, list | tuple):
        return _scalars(value, {}) or _list([_item(item, handle) for item in value], {})
    if callable(value):
        return _array(np.asarray(handle(value)), {"class": _FUNCTION})
    return _pandas(value)


def _pandas(value: Any) -> bytes:
    def column(values: Any, attributes: dict[str, Any]) -> bytes:
        series = pd.Series(values)
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes = [code + 1 if code >= 0 else None for code in series.cat.codes.tolist()]
            levels = np.array(list(map(str, series.cat.categories)), dtype=object)
            return _integers(_INTEGER, codes, {**attributes, "levels": levels, "class": "factor"})
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            series = series.dt.tz_convert(None)
        if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
            return _array(series.to_numpy(), attributes)
        return _array(np.where(series.isna(), np.array(None), series.to_numpy(dtype=object)), attributes)

    if isinstance(value, pd.DataFrame):
        frame = value.reset_index() if any(n and n not in value for n in value.index.names) else value
        return _list(
            [column(values, {}) for _, values in frame.items()],
            {"names": list(map(str, frame)), "class": "data.frame", "row.names": np.arange(len(frame)) + 1},
        )
    if isinstance(value, pd.Series):
        return column(value, {"names": list(map(str, value.index))})
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return column(value, {})
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return column([value], {})
    raise TypeError(f"A {type(value).__name__} cannot be passed to R. Convert it to numbers, text or lists.")


def _array(array: Any, attributes: dict[str, Any]) -> bytes:
    if array.ndim > 1:
        attributes = {**attributes, "dim": np.array(array.shape)}
    flat, kind = array.ravel(order="F"), array.dtype.kind
    if kind == "b" or (kind in "iu" and np.all(np.abs(flat.astype(float)) < 2**31)):
        return _vector(_LOGICAL if kind == "b" else _INTEGER, flat.size, flat.astype(">i4"), attributes)
    if kind in "iuf":
        return _vector(_DOUBLE, flat.size, flat.astype(">f8"), attributes)
    if kind in "mM":
        seconds = (flat - np.datetime64(0, "s") if kind == "M" else flat) / np.timedelta64(1, "s")
        instant = {"class": ["POSIXct", "POSIXt"], "tzone": "UTC"}
        attributes = attributes | (instant if kind == "M" else {"class": "difftime", "units": "secs"})
        return _array(np.where(np.isnat(flat), _NA_DOUBLE, seconds), attributes)
    encoded = _scalars(flat.tolist(), attributes) if flat.size else _vector(_STRING, 0, b"", attributes)
    if encoded is None:
        raise TypeError(f"An array of {array.dtype} cannot be passed to R. Give it only numbers or text.")
    return encoded


def _scalars(values: Any, attributes: dict[str, Any]) -> bytes | None:
    """An atomic vector, where `values` are scalars of one kind with None for NA."""
    present = [value for value in values if value is not None]

    def all_are(*kinds: type) -> bool:
        return all(isinstance(value, kinds) for value in present)

    if not values:
        return None
    if all_are(bool, np.bool_):
        return _integers(_LOGICAL, values, attributes)
    if all_are(str):
        return _vector(_STRING, len(values), b"".join(map(_characters, values)), attributes)
    if any(isinstance(value, bool) for value in present) or not all_are(int, float, np.integer, np.floating):
        return None
    if all_are(int, np.integer) and all(abs(value) < 2**31 for value in present):
        return _integers(_INTEGER, values, attributes)
    return _array(np.array([_NA_DOUBLE if value is None else float(value) for value in values]), attributes)


def _integers(kind: int, values: Any, attributes: dict[str, Any]) -> bytes:
    codes = [_NA_INTEGER if value is None else int(value) for value in values]
    return _vector(kind, len(codes), _pack(*codes), attributes)


def _list(items: list[bytes], attributes: dict[str, Any]) -> bytes:
    return _vector(_LIST, len(items), b"".join(items), attributes)


def _vector(kind: int, size: int, body: Any, attributes: dict[str, Any]) -> bytes:
    flags = kind | (_HAS_ATTRIBUTES if attributes else 0) | (_IS_OBJECT if "class" in attributes else 0)
    parts = [_pack(flags, size), body]
    for name, value in attributes.items():
        array = value if isinstance(value, np.ndarray) else np.array(value, dtype=object)
        parts += [_pack(_PAIR | _HAS_TAG, _SYMBOL), _characters(name), _array(array, {})]
    return b"".join([*parts, _pack(_NULL)] if attributes else parts)


def _characters(text: str | None) -> bytes:
    if text is None:
        return _pack(_CHARS, -1)
    encoded = text.encode(errors="replace")
    return _pack(_CHARS | _UTF8, len(encoded)) + encoded


def _pack(*integers: int) -> bytes:
    return struct.pack(f">{len(integers)}i", *integers)
