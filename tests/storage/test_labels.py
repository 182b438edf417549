"""Every kind of index comes back as it was."""

import datetime as dt
import decimal
import json
import uuid

import numpy as np
import pandas as pd
import pytest

from qlpspline.storage.labels import read_index, write_index

DATES = pd.date_range("2024-10-26 23:00", periods=5, freq="h", name="when")
ZONED = DATES.tz_localize("UTC").tz_convert("Europe/Paris")
MIXED = [
    *("a", 1, 2.5, True, None, np.inf, pd.NA, pd.NaT, ("x", 1), b"\0", 1j, decimal.Decimal("0.10")),
    *(
        uuid.UUID(int=7),
        dt.date(2020, 1, 2),
        dt.time(3, 4),
        ZONED[2],
        pd.Timedelta("1h"),
        pd.Period("2020-01"),
    ),
]


def round_trip(index):
    return read_index(json.loads(json.dumps(write_index(index), allow_nan=False)))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 0, -2, name=("a", 1)),
        pd.Index([3, 2**62 + 1, 3], name=0),
        pd.Index([1, 2], dtype="uint8"),
        pd.Index([0.1, np.nan, -np.inf]),
        pd.Index([0.1, 0.2], dtype="float32"),
        pd.Index([True, False]),
        pd.Index([1, None], dtype="Int64"),
        pd.Index([1.5, None], dtype="Float64"),
        pd.Index(["inf", None, "Zoë\n"]),
        pd.Index(["a", None], dtype="string"),
        pd.Index([("a", 1), ("b", 2)], tupleize_cols=False),
        pd.Index(MIXED, dtype=object),
        DATES,
        ZONED,
        DATES.tz_localize("Etc/GMT+5"),
        DATES.tz_localize(dt.timezone(-dt.timedelta(hours=3, minutes=30))),
        pd.date_range("2024-01-31", periods=3, freq=pd.offsets.MonthEnd(), tz="UTC"),
        pd.DatetimeIndex(["2024-01-01 00:00:00.000000001", None]),
        pd.DatetimeIndex(np.array(["1066-10-14"], dtype="datetime64[s]")),
        pd.TimedeltaIndex(["1ns", None, "-3D"]),
        pd.timedelta_range(0, periods=3, freq="15min"),
        *(pd.period_range("2020-01", periods=3, freq=freq) for freq in ("M", "Q-MAR", "Y", "W", "h")),
        pd.CategoricalIndex(["b", None, "a"], categories=["c", "b", "a"], ordered=True),
        pd.interval_range(0, 3, closed="left"),
        pd.MultiIndex.from_arrays([[*"aabb", None], ZONED], names=["who", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_index(index):
    found = round_trip(index)
    pd.testing.assert_index_equal(found, index, exact=True)
    assert getattr(found, "freq", None) == getattr(index, "freq", None)
    assert list(map(repr, found)) == list(map(repr, index))


def test_a_dateutil_zone_keeps_its_name():
    pd.testing.assert_index_equal(round_trip(ZONED.tz_convert("dateutil/Europe/Paris")), ZONED)


def test_a_label_of_an_unknown_type_becomes_its_text():
    assert list(round_trip(pd.Index([frozenset([1]), "a"]))) == ["frozenset({1})", "a"]
