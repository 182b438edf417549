"""Every way of holding the same measurements gives the same arrays."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from qlpspline.data import read_table

OPTIONS = {"time": "t", "states": ["x", "y", "z"], "group": "run", "weights": "w", "maybe_constants": ["d"]}


def random_frame(rng):
    """Groups, repeated times, tied values and gaps."""
    n = 40
    run = rng.choice([2, 10, 33], n)
    values = rng.integers(1, 5, (2, n)) / 4
    values[rng.random((2, n)) < 0.25] = np.nan
    t, w = rng.integers(1900, 1908, n), rng.integers(1, 3, n)
    return pd.DataFrame({"run": run, "t": t, "x": values[0], "y": values[1], "w": w, "d": run * 1.5})


def with_blank_rows(frame, rng):
    spread = np.sort(rng.choice(60, len(frame), replace=False))
    return frame.set_axis(spread).reindex(range(60))


def as_text(frame, rng):
    text = frame.drop(columns="run").map(lambda v: rng.choice(["", " NA", "n/a"]) if v != v else f" {v}\xa0")
    return text.assign(run=frame["run"])


FORMS = {
    "shuffled": lambda f, rng: f.iloc[rng.permutation(len(f))],
    "columns reversed": lambda f, rng: f.iloc[:, ::-1],
    "blank rows": with_blank_rows,
    "text": as_text,
    "string dtype": lambda f, rng: f.astype({"t": "string", "x": "string"}),
    "nullable": lambda f, rng: f.convert_dtypes(),
    "categorical": lambda f, rng: f.astype("category"),
    "objects": lambda f, rng: f.astype(object),
    "float32": lambda f, rng: f.astype("float32"),
    "sparse": lambda f, rng: f.astype({"x": pd.SparseDtype(float)}),
    "decimal": lambda f, rng: f.assign(x=f["x"].map(Decimal)),
    "spelling": lambda f, rng: f.rename(columns={"run": "\ufeffRun", "t": " T", "x": "X ", "w": "W"}),
    "index levels": lambda f, rng: f.set_index(["run", "t"]),
    "concatenated": lambda f, rng: pd.concat({k: g.reset_index(drop=True) for k, g in f.groupby("run")}),
    "lists": lambda f, rng: {k: [None if v != v else v for v in f[k].tolist()] for k in f},
    "series": lambda f, rng: {k: f[k].dropna() for k in f},
    "masked": lambda f, rng: {k: np.ma.array(f[k].fillna(-1).to_numpy(), mask=f[k].isna()) for k in f},
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("form", FORMS)
def test_same_arrays_as_clean_data(form, seed):
    rng = np.random.default_rng(seed)
    frame = random_frame(rng)
    clean, other = read_table(frame, **OPTIONS), read_table(FORMS[form](frame, rng), **OPTIONS)
    for field in ("times", "group", "values", "weights", "domain"):
        assert_array_equal(getattr(other, field), getattr(clean, field), strict=True)
    assert repr(other.group_labels) == "(2, 10, 33)"
    assert other.constants["d"].tolist() == [3, 15, 49.5]
    assert (other.columns, other.unused, other.notes) == (("x", "y"), (), ())


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_pandas(seed):
    frame = random_frame(np.random.default_rng(seed))
    table = read_table(frame, **OPTIONS)
    expected = frame.dropna(subset=["x", "y"], how="all").sort_values(["run", "t", "x", "y"])
    assert_array_equal(table.times, expected["t"])
    assert_array_equal(table.values, expected[["x", "y"]])
    assert_array_equal(table.values, frame[["x", "y"]].iloc[table.rows])
    assert_array_equal(table.weights, np.where(np.isnan(table.values), 0, frame[["w"]].iloc[table.rows]))
    assert_array_equal(table.domain, expected.groupby("run")["t"].agg(["min", "max"]))


def test_the_data_are_neither_changed_nor_shared():
    data = {"t": np.arange(4.0), "x": np.arange(4.0), "w": np.array([1.0, 0, 1, 1])}
    frame = pd.DataFrame(data, index=np.arange(4) * 2, copy=False)
    for given in (data, frame):
        table = read_table(given, time="t", states=["x"], weights="w")
        assert data["x"].tolist() == [0, 1, 2, 3]
        theirs = [*data.values(), frame.index.to_numpy()]
        ours = (table.times, table.values, table.weights, table.index.to_numpy())
        assert not any(np.shares_memory(a, b) for a in ours for b in theirs)
