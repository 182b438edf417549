import numpy as np
import pytest

from qlpspline._errors import InputError
from qlpspline.data import read_table


def table_of(columns, states, **options):
    data = {"time": [0, 1, 2]} | {name: np.full(3, i + 1.0) for i, name in enumerate(columns)}
    return read_table(data, time="time", states=states, **options)


def test_columns_follow_the_model():
    table = table_of(["cases", "b", "note", "a"], ["a", "b", "c"], observed=["cases", "a"])
    assert (table.columns, table.unused) == (("a", "b", "cases"), ("note",))
    assert table.values[0].tolist() == [4, 2, 1]


def test_case_tells_states_apart():
    assert table_of(["S"], ["s", "S"]).columns == ("S",)
    assert table_of([" S", "s "], ["s", "S"]).values[0].tolist() == [2, 1]
    assert table_of(["Hare", "hare"], ["hare"]).unused == ("Hare",)
    assert table_of(["x", "U"], ["x", "u"], inputs=["U"], given_inputs={"U": 1}).columns == ("x",)


@pytest.mark.parametrize(("columns", "states"), [(["Hare", "HARE"], ["hare"]), (["ab"], ["Ab", "AB"])])
def test_ambiguous_case_is_refused(columns, states):
    with pytest.raises(InputError, match="differ only in case"):
        table_of(columns, states)


@pytest.mark.parametrize(
    ("column", "state"),
    [
        *((c, "hare") for c in ("hares", "Hare (thousands)", "hare_count", "hare.1", "haer", "hre", "nHare")),
        *((c, "hare") for c in ("snowshoe hares", "HareCount", "harecount", "hare_total", "hare1", "háre")),
        *((c, "V") for c in ("V (mV)", "V_obs", "V.1", "[V]", "logV", "log10V", "Vobs")),
        ("x_1", "x1"),
        ("k on", "k.on"),
        ("predator", "predators"),
        ("suseptable", "susceptible"),
    ],
)
def test_a_near_miss_is_noted(column, state):
    (note,) = table_of(["lynx", column], [state, "lynx"]).notes
    assert f"{{{column!r}: {state!r}}}" in note


@pytest.mark.parametrize(
    ("column", "state"),
    [
        ("x3", "x2"),
        ("x10", "x1"),
        ("x1", "x"),
        ("prey1", "prey2"),
        ("conc_a", "conc_b"),
        ("concA", "concB"),
        ("ID", "I"),
        ("site", "S"),
        ("hare_sd", "hare"),
        ("temp (C)", "C"),
        ("Unnamed: 0", "u"),
    ],
)
def test_no_false_alarm(column, state):
    assert table_of(["lynx", column], [state, "lynx"]).notes == ()


def test_a_used_column_is_no_near_miss():
    assert table_of(["hares"], ["hare", "hares"]).notes == ()


def test_other_notes_on_names():
    assert "second column 'x'" in table_of(["x", "x.1"], ["x"]).notes[0]
    assert "treated as a parameter" in table_of(["x", "dose_mg"], ["x"], maybe_constants=["dose"]).notes[0]


def test_missing_columns_are_refused_with_a_suggestion(read, pelts):
    with pytest.raises(InputError, match=r"nothing is observed.*Did you mean 'hares'"):
        table_of(["hares"], ["hare"])
    with pytest.raises(InputError, match=r"no column 'years'.*Did you mean 'year'"):
        read(pelts, time="years")
    with pytest.raises(InputError, match="no column 'cases' for observe"):
        read(pelts, observed=["cases"])
    with pytest.raises(InputError, match="also measured"):
        read(pelts, time="hare")


def test_a_blank_column_is_a_hidden_state_with_a_note(read, pelts):
    table = read(pelts.assign(hare=np.nan))
    assert table.columns == ("lynx",)
    assert table.values.shape == table.weights.shape == (21, 1)
    assert "'hare' is treated as unobserved" in table.notes[0]
    with pytest.raises(InputError, match="take it out of observe"):
        read(pelts.assign(cases=None), observed=["cases"])
