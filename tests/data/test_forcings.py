import pickle

import numpy as np
import pandas as pd
import pytest

from qlpspline._errors import InputError, InputTypeError
from qlpspline.data import read_table
from qlpspline.equations.inputs import Input

DATA = {"run": list("aaabbb"), "t": [0, 2, 4, 4, 2, 0], "x": [1, None, 1] * 2, "U": [0, 2, 0, 5, None, 1]}


def table_of(given=None, group="run", options=None, **columns):
    arguments = {"time": "t", "states": ["x"], "inputs": ["u"], "given_inputs": given, "group": group}
    return read_table(DATA | columns, **arguments, **(options or {}))


@pytest.mark.parametrize(
    ("given", "at_three"),
    [
        (None, [1, 4]),
        ({"u": "step"}, [2, 1]),
        ({"u": 7}, [7, 7]),
        ({"u": lambda t: t * t}, [9, 9]),
        ({"u": {"b": "linear", "a": Input([0, 4], [0, 8]), "c": 0}}, [6, 4]),
    ],
)
def test_every_form(given, at_three):
    table = table_of(given)
    assert [forcing(3.0) for forcing in table.inputs["u"]] == at_three
    assert table.notes == ()


def test_a_shared_input_is_one_object_and_leaves_its_column_unused():
    table = table_of({"u": np.sin})
    assert table.inputs["u"][0] is table.inputs["u"][1]
    assert table.unused == ("U",)


def test_a_column_may_be_a_switch():
    assert table_of(U=[True, False, False] * 2).inputs["u"][0](1.0) == 0.5


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_dated_input_moves_onto_the_axis(zone):
    dates = pd.Timestamp("2024-01-01", tz=zone) + pd.to_timedelta(DATA["t"], unit="D")
    table = table_of({"u": Input(dates[:3], [0, 4, 8])}, t=dates, options={"time_unit": "D"})
    assert table.inputs["u"][0].times.tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    ("of_data", "of_input", "first"),
    [("Asia/Tokyo", None, 0), ("Asia/Tokyo", "UTC", 9), ("Asia/Tokyo", "Europe/Paris", 8), (None, "UTC", 0)],
)
def test_dates_without_a_zone_are_in_that_of_the_data(of_data, of_input, first):
    clock = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA["t"], unit="h")
    given = pickle.loads(pickle.dumps(Input(clock[:3].tz_localize(of_input), [0, 4, 8])))
    table = table_of({"u": given}, t=clock.tz_localize(of_data), options={"time_unit": "h"})
    assert table.inputs["u"][0].times.tolist() == [first, first + 2, first + 4]


def test_an_input_whose_zone_cannot_be_matched_is_refused():
    clock = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA["t"], unit="h")
    given = Input(clock[:3].tz_localize("Asia/Tokyo"), [0, 4, 8])
    with pytest.raises(InputError, match="input 'u': got a time zone, but the data's dates have none"):
        table_of({"u": given}, t=clock, options={"time_unit": "h"})
    with pytest.raises(InputTypeError, match="some dates have a time zone"):
        Input([clock[0], clock[1].tz_localize("UTC")], [0, 1])


def test_an_input_that_stops_short_is_noted():
    assert "given from 0 to 2" in table_of({"u": Input([0, 2], [1, 2])}).notes[0]
    assert table_of({"u": Input([0, 2], [1, 2], "step")}).notes == ()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"given": {"v": 1}}, "unknown input 'v'"),
        ({"given": {"u": "cubic"}}, "'linear' or 'step'"),
        ({"given": {"u": {"a": 1}}}, "nothing for the group 'b'"),
        ({"given": {"u": {"a": 1}}, "group": None}, "there are no groups"),
        ({"given": {"u": Input(pd.to_datetime(["2024-01-01"]), [1])}}, "got dates"),
        ({"group": None}, "both 0 and 1 at 0"),
        ({"U": [1, 1, 1, None, None, None]}, "blank in all the rows of group 'b'"),
        ({"t": [0, None, 4, 4, 2, 0]}, "row 1: an input value has no time"),
        ({"run": ["a", None, *"abbb"]}, "row 1: an input value has no group"),
    ],
)
def test_bad_inputs(arguments, words):
    with pytest.raises(InputError, match=words):
        table_of(**arguments)


def test_inputs_must_be_a_mapping():
    with pytest.raises(InputTypeError, match="mapping"):
        table_of([1])
