"""A pandas index, and single labels, in JSON. Only the types named here are ever built from a file."""

import contextlib
import datetime as dt
import decimal
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from qlpspline.storage.values import Json, floats, option, write

_UNITS = ("s", "ms", "us", "ns")
_PLAIN_DTYPE = re.compile(r"(u?int|U?Int|float|Float|complex)\d+|bool|boolean|str|string|object")
_READERS: dict[str, Callable[[Any], Any]] = {
    "float": lambda value: float("nan" if value is None else value),
    "missing": {"NA": pd.NA, "NaT": pd.NaT}.__getitem__,
    "tuple": lambda items: tuple(map(read_label, items)),
    "scalar": lambda index: read_index(index)[0],
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
    "complex": complex,
}


def write_label(label: Any) -> Any:
    """JSON's own types as they are, others as {type: value}; an unknown type becomes its text."""
    if isinstance(label, np.generic) and label.dtype.kind not in "mM":
        label = float(label) if label.dtype.kind == "f" else label.item()
    if label is None or isinstance(label, str | int):
        return label
    if isinstance(label, float):
        return label if np.isfinite(label) else {"float": write(label)}
    if label is pd.NA or label is pd.NaT:
        return {"missing": "NA" if label is pd.NA else "NaT"}
    if isinstance(label, tuple):
        return {"tuple": [write_label(item) for item in label]}
    if isinstance(
        label, dt.datetime | dt.timedelta | np.datetime64 | np.timedelta64 | pd.Period | pd.Interval
    ):
        index = pd.Index([label])
        return str(label) if index.dtype == object else {"scalar": write_index(index)}
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    for kind in (dt.date, dt.time, decimal.Decimal, uuid.UUID, complex):
        if isinstance(label, kind):
            return {kind.__name__.lower(): str(label)}
    return str(label)


def read_label(saved: Any) -> Any:
    if isinstance(saved, list):
        raise TypeError("a label is a list")
    if not isinstance(saved, dict):
        return saved
    ((kind, value),) = saved.items()
    return _READERS[kind](value)


def _zone_name(zone: dt.tzinfo | None) -> str | None:
    if zone is None:
        return None
    if not hasattr(zone, "key") and (offset := zone.utcoffset(None)) is not None:
        name = str(dt.timezone(offset))
    else:
        # dateutil's zones know only the file they came from.
        name = str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]
    try:
        return read_zone(name)
    except ValueError:
        return "UTC"


def read_zone(name: str | None) -> str | None:
    if name is None:
        return None
    with contextlib.suppress(KeyError, ValueError, OSError):
        # pandas would open whatever path follows "dateutil/".
        if not name.startswith("dateutil/") and pd.Timestamp(0, tz=name).tz is not None:
            return name
    raise ValueError(f"the time zone {name!r} is unknown (if it is a real one, upgrade tzdata)")


def write_index(index: pd.Index) -> Json:
    if isinstance(index, pd.MultiIndex):
        levels = [write_index(index.get_level_values(level)) for level in range(index.nlevels)]
        return {"kind": "levels", "levels": levels}
    return {"name": write_label(index.name), **_write_level(index)}


def _write_level(index: pd.Index) -> Json:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(index, pd.DatetimeIndex):
        events = (index if index.tz is None else index.tz_convert(None)).to_numpy()
        dates = {"kind": "dates", "unit": index.unit, "zone": _zone_name(index.tz), "freq": index.freqstr}
        return {**dates, "values": np.datetime_as_string(events).tolist()}
    if isinstance(index, pd.TimedeltaIndex):
        return {"kind": "durations", "unit": index.unit, "freq": index.freqstr, "values": _ticks(index)}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "periods", "freq": index.freqstr, "starts": write_index(index.to_timestamp())}
    if isinstance(index, pd.CategoricalIndex):
        categories = {"kind": "categories", "categories": write_index(index.categories)}
        return {**categories, "ordered": bool(index.ordered), "codes": index.codes.tolist()}
    if isinstance(index, pd.IntervalIndex):
        ends = {"left": write_index(index.left), "right": write_index(index.right)}
        return {"kind": "intervals", "closed": index.closed, **ends}
    dtype = str(index.dtype) if _PLAIN_DTYPE.fullmatch(str(index.dtype)) else "object"
    if dtype.startswith("float"):
        return {"kind": "numbers", "dtype": dtype, "values": write(index)}
    return {"kind": "labels", "dtype": dtype, "values": [write_label(label) for label in index.tolist()]}


def _ticks(index: pd.TimedeltaIndex) -> list[int | None]:
    return np.where(index.isna(), np.array(None), index.to_numpy().astype(np.int64)).tolist()


def read_index(saved: Json) -> pd.Index:
    if saved["kind"] == "levels":
        return pd.MultiIndex.from_arrays([read_index(level) for level in saved["levels"]])
    return _read_level(saved).rename(read_label(saved["name"]))


def _read_level(saved: Json) -> pd.Index:
    kind = saved["kind"]
    if kind == "range":
        return pd.RangeIndex(saved["start"], saved["stop"], saved["step"])
    if kind in ("dates", "durations"):
        dtype = f"{'datetime64' if kind == 'dates' else 'timedelta64'}[{option(saved, 'unit', _UNITS)}]"
        index = pd.Index(np.array(saved["values"], dtype=dtype))
        if kind == "dates" and saved["zone"] is not None:
            index = index.tz_localize("UTC").tz_convert(read_zone(saved["zone"]))
        # pandas renames frequencies now and then, and a custom calendar has no name. The times stand.
        with contextlib.suppress(ValueError):
            index = type(index)(index, freq=saved["freq"])
        return index
    if kind == "periods":
        return read_index(saved["starts"]).to_period(saved["freq"])
    if kind == "categories":
        categories = read_index(saved["categories"])
        return pd.CategoricalIndex(pd.Categorical.from_codes(saved["codes"], categories, saved["ordered"]))
    if kind == "intervals":
        left, right = read_index(saved["left"]), read_index(saved["right"])
        return pd.IntervalIndex.from_arrays(left, right, saved["closed"])
    if kind not in ("numbers", "labels") or not _PLAIN_DTYPE.fullmatch(saved["dtype"]):
        raise ValueError("the index is of an unknown kind")
    values = floats(saved, "values", -1) if kind == "numbers" else list(map(read_label, saved["values"]))
    return pd.Index(values, dtype=saved["dtype"], tupleize_cols=False)
