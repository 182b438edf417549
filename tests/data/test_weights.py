import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from qlpspline._errors import InputError

W = np.arange(1.0, 22.0)
BOTH = np.column_stack([W, W])


@pytest.mark.parametrize(
    "weights",
    [
        "w",
        W,
        W.tolist(),
        pd.Series(W)[::-1],
        BOTH,
        BOTH.tolist(),
        pd.DataFrame({"year": 0, "Lynx": W, "hare": W})[::-1],
        {"hare": "w", "lynx": pd.Series(W)},
    ],
)
def test_every_form(read, pelts, weights):
    table = read(pelts.assign(w=W), weights=weights)
    assert_array_equal(table.weights, BOTH)
    assert table.notes == ()


def test_columns_left_out_have_weight_one(read, pelts):
    assert_array_equal(read(pelts, weights={"lynx": 4}).weights, [[1, 4]] * 21)


def test_zero_means_not_measured(read, pelts):
    table = read(pelts, weights={"hare": W - 1, "lynx": W > 2})
    assert table.domain.tolist() == [[1901, 1920]]
    assert_array_equal(table.values[0], [47.2, np.nan])


def test_a_weight_may_be_missing_with_its_value(read, pelts):
    pelts.loc[2, "hare"] = np.nan
    assert read(pelts, weights=1 / pelts).weights[2].tolist() == [0, 1 / 9.8]


def test_an_array_in_a_doubtful_order_is_noted(read, pelts):
    assert "model's order" in read(pelts[["year", "lynx", "hare"]], weights=BOTH).notes[0]


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (W - 2, "row 0: the weight for 'hare' is negative"),
        (pd.Series(W).drop(5), "row 5: the weight for 'hare' is missing"),
        ({"lynx": np.inf}, "'lynx' is infinite"),
        ([1, 2], "2 weights for 21 rows"),
        (BOTH.T, r"Give shape \(21, 2\)"),
        (pd.Series(W, index=range(1900, 1921)), "cannot be aligned"),
        ({"hares": 1}, "Did you mean 'hare'"),
        ("w", "no column 'w' for weights"),
        (0, "no measurements"),
    ],
)
def test_bad_weights(read, pelts, weights, words):
    with pytest.raises(InputError, match=words):
        read(pelts, weights=weights)
