import numpy as np
import pandas as pd
import pytest

from qlpspline._errors import InputError
from qlpspline.data import read_table


def table_of(run=("b", "b", "a", "a"), t=(5, 7, 0, 1), x=(1, 2, 3, 4), dose=1, **options):
    data = {"run": run, "t": t, "x": x, "Dose": dose}
    return read_table(data, time="t", states=["x"], group="run", maybe_constants=["dose", "k"], **options)


@pytest.mark.parametrize(
    ("run", "labels"),
    [
        (["b", "b ", " a", "a"], ("a", "b")),
        (["10", "10", "9", "9"], ("9", "10")),
        ([2, "2", "1", 1], (1, 2)),
        (["z", "z", 1.5, 1.5], (1.5, "z")),
        (["none", "none", "NA", "NA"], ("NA", "none")),
        ([True, True, False, False], (False, True)),
        (pd.Categorical(list("aazz"), categories=list("zqa")), ("z", "a")),
        (pd.to_datetime(["2024-02-01"] * 2 + ["2023-12-01"] * 2), ("2023-12-01", "2024-02-01")),
    ],
)
def test_labels_are_plain_and_ordered(run, labels):
    table = table_of(run)
    assert repr(table.group_labels) == repr(labels)
    assert table.group.tolist() == [0, 0, 1, 1]
    assert table.domain.tolist() == [[0, 1], [5, 7]]


def test_dates_have_one_origin():
    table = table_of(t=["2024-01-06", "2024-01-08", "2024-01-01", "2024-01-02"], time_unit="D")
    assert table.domain.tolist() == [[0, 1], [5, 7]]


def test_each_group_starts_at_its_own_first_row():
    assert table_of(x=[None, 2, None, 4], starts_at_first_row=True).domain.tolist() == [[0, 1], [5, 7]]
    with pytest.raises(InputError, match="domain of group 'a' has no length"):
        table_of(x=[1, 2, None, 4])


def test_a_group_without_measurements_is_left_out():
    table = table_of(x=[1, 2, None, None], dose=[1, 1, 2, 2])
    assert (table.group_labels, table.group.tolist()) == (("b",), [0, 0])
    assert table.constants["dose"].tolist() == [1]
    assert "left out: 'a'" in table.notes[0]


def test_doubtful_labels():
    assert "differ only in case" in table_of(list("aaAA")).notes[0]
    assert "If its rows are totals" in table_of(["a", "a", "Total", "Total"]).notes[0]
    with pytest.raises(InputError, match="row 1: a measurement has no group"):
        table_of(["a", " ", "b", None])


def test_constants():
    constants = table_of(dose=[None, 8, 3, 3]).constants
    assert {name: values.tolist() for name, values in constants.items()} == {"dose": [3, 8]}
    with pytest.raises(InputError, match=r"row 3: .* of group 'a' have 3 and 4"):
        table_of(dose=[8, 8, 3, 4])
    with pytest.raises(InputError, match="blank in all the rows of group 'b'"):
        table_of(dose=[np.nan, np.nan, 3, 3])
