import datetime
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qlpspline._errors import InputError, InputTypeError
from qlpspline.equations.inputs import Input, as_forcing, known_breaks


@pytest.mark.parametrize(
    ("kind", "expected"), [("linear", [1, 1, 2, 3, 1.5, 0, 0]), ("step", [1, 1, 1, 3, 3, 0, 0])]
)
def test_values_on_arrays_and_floats(kind, expected):
    series = Input([4, 0, 2, 1, 2], [0, 1, 3, np.nan, 3], kind)
    times = [-1.0, 0.0, 1.0, 2.0, 3.0, 4.0, 9.0]
    assert_array_equal(series.times, [0, 2, 4])
    assert_array_equal(series(np.array([times, times])), [expected, expected])
    assert [series(t) for t in times] == expected
    assert series(2) == 3
    assert math.isnan(series(math.nan))
    assert np.isnan(series([math.nan])).all()


def test_breaks_are_only_real_jumps_and_bends():
    assert_array_equal(known_breaks(Input([0, 1, 2, 3], [5, 5, 7, 7], "step")), [2])
    assert_array_equal(known_breaks(Input([0, 1, 2, 3, 4], [0, 0, 1, 2, 2])), [1, 3])
    times = 1900 + np.arange(50) / 10
    assert_array_equal(known_breaks(Input(times, 0.3 * np.arange(50))), times[[0, -1]])
    assert known_breaks(Input([1], [2])).size == 0


def test_is_immutable_and_picklable():
    values = np.array([1.0, 2.0])
    series = Input([0, 1], values)
    values[0] = 9
    for each in (series, pickle.loads(pickle.dumps(series))):
        assert each(0.5) == 1.5
        with pytest.raises(ValueError, match="read-only"):
            each.values[0] = 3
        with pytest.raises(AttributeError):
            each.kind = "step"


@pytest.mark.parametrize(
    "values",
    [pd.array([1, None, 3], dtype="Int64"), ["1", None, "3"], np.ma.array([1, 9, 3], mask=[0, 1, 0])],
)
def test_gaps_of_any_type_are_dropped(values):
    assert_array_equal(Input([0, 1, 2], values).values, [1, 3])


@pytest.mark.parametrize(
    ("times", "first"),
    [
        (pd.to_datetime(["2020-01-02", "2020-01-01"]), np.datetime64("2020-01-01")),
        ([datetime.date(2020, 1, 2), datetime.date(2020, 1, 1)], np.datetime64("2020-01-01")),
        (pd.to_datetime(["2020-01-02T01:00+01:00", "2020-01-01T01:00+01:00"]), np.datetime64("2020-01-01")),
        ([datetime.timedelta(hours=2), datetime.timedelta(hours=1)], np.timedelta64(1, "h")),
    ],
)
def test_dates_and_durations_are_kept(times, first):
    series = Input(times, [2, 1])
    assert series.times[0] == first
    assert_array_equal(series.values, [1, 2])
    with pytest.raises(InputError, match="time_unit"):
        series(0.0)
    with pytest.raises(InputError, match="'rain'"):
        as_forcing(series, "rain")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 1], [1, 2, 3]), "two values, 2.0 and 3.0, at time 1"),
        (([0, 1], [1]), "2 times but 1 values"),
        (([0, np.nan], [1, 2]), r"times\[1\] is nan"),
        (([0, 1], [1, np.inf]), r"values\[1\] is inf"),
        (([0, 1], [1, "<0.1"]), r"values\[1\] is '<0.1'"),
        (([0], [np.nan]), "missing"),
        (([[0, 1]], [1, 2]), "shape"),
        (([0], [1], "steps"), "Did you mean 'step'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((InputError, InputTypeError), match=message):
        Input(*arguments)


@pytest.mark.parametrize(
    "function",
    [np.sin, math.sin, lambda t: 2, lambda t: 1.0 if t > 3 else 0.0, lambda t: np.max([t, 0 * t + 3])],
)
def test_functions_of_time_work_on_any_shape(function):
    forcing = as_forcing(function, "u")
    times = np.arange(24.0).reshape(4, 6) / 4
    assert_allclose(forcing(times), [[function(t) for t in row] for row in times])
    assert forcing(1.0) == function(1.0)
    assert known_breaks(forcing).size == 0


def test_numbers_and_unusable_forcings():
    assert_array_equal(as_forcing(3, "u")(np.zeros((2, 2))), np.full((2, 2), 3.0))
    with pytest.raises(InputTypeError, match="'u' is a list"):
        as_forcing([1, 2], "u")
    with pytest.raises(InputError, match="'u' gave None at time 2"):
        as_forcing(lambda t: None, "u")(2.0)
