"""The two promises: programs written for a release keep working, and what it saved keeps opening.

The programs, the numbers beside them and the saved fits come from the release at 7b9be10. They must never be
edited or written again. A later release adds files of its own.
"""

import json
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import qlpspline as qp
import rbridge
from benchmarks.problems import all_problems
from tests.rbridge.programs import require_r
from tests.storage.fits import function_ode, wave

HERE = Path(__file__).parent
# Two fits that have both converged may differ by a few thousandths of a standard error.
CLOSE = {"rtol": 2e-3, "atol": 1e-6}


def each(pattern):
    return pytest.mark.parametrize("path", sorted(HERE.glob(pattern)), ids=lambda path: path.stem)


@each("programs/*.py")
@pytest.mark.filterwarnings("error::qlpspline.QLPSplineWarning")
def test_a_python_program_gives_its_numbers(path, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(path))["numbers"]
    plt.close("all")
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(np.ravel(found[name]).astype(float), expected, err_msg=name, **CLOSE)


@each("programs/*.R")
def test_an_r_program_gives_its_numbers(path):
    require_r()
    expected = json.loads(path.with_suffix(".json").read_text())["all"]
    np.testing.assert_allclose(rbridge.run_r(path.read_text()), expected, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("problem", all_problems(), ids=lambda problem: problem.name)
def test_the_benchmarks_keep_their_estimates(problem):
    expected = json.loads((HERE / "benchmarks.json").read_text())[problem.name]
    results = qp.QLPSpline(problem.ode(), problem.data).fit(problem.start)
    assert (np.abs(results.params - expected["params"]) < 0.02 * results.bse).all()
    np.testing.assert_allclose(results.bse, expected["bse"], rtol=5e-3)


@each("fits/*.json")
def test_a_saved_fit_opens_whole(path, tmp_path):
    saved, loaded = json.loads(path.read_text()), qp.load(path)
    assert list(loaded.params.index) == saved["fit"]["names"]
    assert loaded.notes == tuple(note["text"] for note in saved["fit"]["notes"])
    assert loaded.converged == (saved["fit"]["failure"] is None)
    for name in ("params", "bse", "precision", "compliance", "llf", "aic", "bic", "ssr", "edf", "df_resid"):
        np.testing.assert_array_equal(getattr(loaded, name), np.array(saved["fit"][name], dtype=float))
    assert loaded.starts.to_numpy().tolist() == [[loaded.llf, loaded.converged, *loaded.params]]
    assert "Log-Likelihood" in str(loaded.summary())
    loaded.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    for part in ("ode", "options", "data", "inputs", "fit"):
        assert {key: again[part][key] for key in saved[part]} == saved[part]


@each("fits/*.json")
def test_a_saved_fit_can_be_worked_on(path):
    given = {"function": {"ode": function_ode()}, "input_function": {"inputs": {"u": wave}}}
    loaded = qp.load(path, **given.get(path.stem, {}))
    curves = loaded.predict()
    np.testing.assert_allclose(loaded.get_prediction().predicted_mean[curves.columns], curves)
