import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from qlpspline._errors import InputError, InputTypeError
from qlpspline.data import TimeAxis, read_table

DATES = pd.to_datetime(["2024-02-27", "2024-02-28", "2024-03-01", "2024-03-11"])
DAYS = [0, 1, 3, 13]


def table_of(times, x=None, **options):
    x = np.ones(len(times)) if x is None else x
    return read_table({"t": times, "x": x}, time="t", states=["x"], **options)


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.as_unit("ns"),
        DATES.to_numpy().astype("datetime64[D]"),
        DATES.tz_localize("Asia/Tokyo"),
        list(DATES.tz_localize("Asia/Tokyo")),
        list(DATES.date),
        DATES.to_period("D"),
        list(DATES.to_period("D")),
        pd.Categorical(DATES),
        *(DATES.strftime(f) for f in ("%Y-%m-%d", " %Y/%m/%d", "%Y-%m-%dT06:00+02:00", "%d %b %Y")),
        DATES - DATES[0],
        (DATES - DATES[0]).astype(str),
        list((DATES - DATES[0]).to_pytimedelta()),
    ],
)
def test_dates_and_durations_count_in_the_unit(times):
    table = table_of(times, time_unit="D")
    assert table.times.tolist() == DAYS
    assert_array_equal(table_of(times, time_unit="hours").times, np.multiply(DAYS, 24))
    axis = TimeAxis(**json.loads(json.dumps(vars(table.axis))))
    assert axis == table.axis
    assert axis.to_numbers(times, "times").tolist() == DAYS
    assert axis.to_numbers(axis.to_index([-2.5, 400]), "times").tolist() == [-2.5, 400]
    with pytest.raises(InputError, match="Give time_unit"):
        table_of(times)


def test_blank_dates_and_distant_dates():
    table = table_of(["1665-06-18", "", None, "1666-06-18"], [1, None, None, 2], time_unit="D")
    assert table.times.tolist() == [0, 365]
    assert table.axis.to_numbers(DATES.as_unit("ns")[:1], "times").tolist() == [131010]
    mixed = [pd.Timestamp("1665-06-18").date(), DATES.as_unit("ns")[0]]
    assert table_of(mixed, time_unit="D").times.tolist() == [0, 131010]


def test_a_zone_counts_elapsed_time_and_comes_back():
    dates = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris", name="t")
    table = table_of(dates, time_unit="h", domain=("2024-03-29", None))
    assert table.times.tolist() == [24, 48, 71]
    index = table.axis.to_index(table.times)
    assert (index.name, str(index.tz), list(index)) == ("t", "Europe/Paris", list(dates))
    with pytest.raises(InputError, match="clocks change"):
        table.axis.to_numbers("2024-03-31 02:30", "times")


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (["01/02/2024", "02/02/2024"], "row 0: '01/02/2024' is ambiguous"),
        (["2024-02-01", "2024-02-30"], "row 1: '2024-02-30' is not a valid date"),
        (["2024-02-01", "Total"], "row of totals"),
        (["2024-02-01", 5], "row 1: 5 is not a valid date"),
        (["2024-02-01", "2024-02-02T00:00Z"], "with a time zone"),
        (["23:00", "01:00"], "time of day"),
        ([20240131, 20240201], "look like dates"),
    ],
)
def test_doubtful_times_are_refused(times, words):
    with pytest.raises(InputError, match=words):
        table_of(times, time_unit="D")


@pytest.mark.parametrize("unit", ["m", "M", "MS", "fortnight", "0D"])
def test_unclear_units_are_refused(unit):
    with pytest.raises(InputError, match="not a known unit"):
        table_of(DATES, time_unit=unit)


def test_numbers_stay_on_their_own_axis():
    table = table_of([1.7e9, 1.7e9 + 0.5])
    assert table.times.tolist() == table.domain[0].tolist() == [1.7e9, 1.7e9 + 0.5]
    assert table.axis.to_index([1, 2]).equals(pd.Index([1.0, 2.0]))
    assert "has no effect" in table_of([1, 2], time_unit="D").notes[0]
    with pytest.raises(InputError, match="times: got dates, but 't' holds numbers"):
        table.axis.to_numbers(DATES, "times")
    with pytest.raises(InputError, match="times, position 1: the time is missing"):
        table.axis.to_numbers([1, None], "times")


@pytest.mark.parametrize(
    ("options", "domain"),
    [
        ({}, [2, 3]),
        ({"starts_at_first_row": True}, [1, 3]),
        ({"domain": (0, None), "starts_at_first_row": True}, [0, 3]),
        ({"domain": [None, 9]}, [2, 9]),
    ],
)
def test_domain(options, domain):
    x = [None, 5, 6, None]
    assert table_of([1, 2, 3, 4], x, **options).domain.tolist() == [domain]


def test_dates_count_from_the_start_of_the_domain():
    x = [None, 1, 1, 1]
    assert table_of(DATES, x, time_unit="D").times.tolist() == [0, 2, 12]
    assert table_of(DATES, x, time_unit="D", starts_at_first_row=True).times.tolist() == [1, 3, 13]
    assert table_of(DATES, time_unit="D", domain=("2024-02-20", 30)).domain.tolist() == [[0, 30]]
    with pytest.raises(InputError, match="Give it as a date"):
        table_of(DATES, time_unit="D", domain=(-5, None))


def test_rounding_does_not_put_a_time_outside_the_domain():
    assert table_of([0, 0.1 * 3], domain=(0, 0.3)).times.tolist() == [0, 0.3]


@pytest.mark.parametrize(
    ("times", "domain", "words"),
    [
        ([1, 2], (1.5, None), "row 0: the measurement at 1 is before the start"),
        ([1, 2], (None, 1.5), "row 1: the measurement at 2 is after the end"),
        ([1, 2], (3, 0), "start that is before the end"),
        ([1, 2], (0, np.inf), "infinite"),
        ([1, 1], None, "give domain="),
    ],
)
def test_bad_domains(times, domain, words):
    with pytest.raises(InputError, match=words):
        table_of(times, domain=domain)


def test_a_domain_is_a_pair():
    with pytest.raises(InputTypeError, match="pair"):
        table_of([1, 2], domain=5)
