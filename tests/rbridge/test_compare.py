import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import qlpspline as qp
import rbridge
from tests.rbridge.test_profile import BSE, PARAMS, START, TEXT

TIMES = np.arange(12.0)
DATA = pd.DataFrame({"time": TIMES, "x": 5 * np.exp(-0.3 * TIMES) + 0.1 * np.sin(2.4 * TIMES)})


@pytest.fixture(scope="module")
def lynx_hare():
    return pickle.loads(pickle.dumps(rbridge.compare_lynx_hare(compliance=100, factors=[0.01])))


def test_each_column_is_that_methods_own_fit(lynx_hare):
    data = qp.datasets.lynx_hare()
    ours = qp.QLPSpline(TEXT, data, time="year", knots=199, noise=1).fit(START, compliance=100)
    theirs = rbridge.profile(TEXT, data, time="year", start_params=START, compliance=100)
    np.testing.assert_allclose(lynx_hare.params, np.column_stack([ours.params, PARAMS]), rtol=1e-5)
    np.testing.assert_allclose(lynx_hare.ssr, [ours.ssr, theirs.ssr], rtol=1e-6)
    np.testing.assert_allclose(lynx_hare.bse["profiling"], BSE, rtol=1e-5)
    np.testing.assert_allclose(lynx_hare.bse["qlpspline"] * np.sqrt(ours.df_resid / 38), BSE, rtol=0.01)
    grid = np.linspace(1900, 1920, 5000)
    np.testing.assert_allclose(lynx_hare.gap, (ours.predict(grid) - theirs.predict(grid)).abs().max(), 1e-3)
    assert lynx_hare.converged.all() and (lynx_hare.seconds > 0).all()


def test_the_path_has_collocinfers_estimates(lynx_hare):
    at_one = [0.615596478, 0.0278923771, 1.03188149, 0.0282642223]
    assert list(lynx_hare.path.index) == [1, 100]
    np.testing.assert_allclose(lynx_hare.path["profiling"], [at_one, PARAMS], rtol=1e-5)
    np.testing.assert_allclose(lynx_hare.path["qlpspline"], [at_one, PARAMS], rtol=5e-3)


def test_the_table_and_the_figure(lynx_hare):
    text = lynx_hare.summary().as_text()
    for row in (r"beta +0\.495\d+ +0\.03\d+ +0\.49538", r"SSR +552\.3\d+ +552\.321", "engine +qlpspline"):
        assert re.search(row, text)
    figure = lynx_hare.plot()
    plt.close(figure)
    assert [axes.get_ylabel() for axes in figure.axes] == ["hare", "lynx", *START]
    np.testing.assert_array_equal(figure.axes[2].lines[1].get_ydata(), lynx_hare.path["profiling"]["beta"])


def test_from_r(lynx_hare):
    found = rbridge.run_r("qlpspline::compare_lynx_hare(100, factors = 1)$params")
    np.testing.assert_allclose(found, lynx_hare.params, rtol=1e-10)


def test_dates_a_hidden_state_and_known_values():
    ode = qp.ODE({"x": "a*z - k*x", "z": "-2*z"})
    data = DATA.assign(time=pd.date_range("2020-01-01", periods=12))
    model = qp.QLPSpline(ode, data, time_unit="D", initial={"z": 1}, fixed={"a": 0.5}, positive=["x"])
    found = rbridge.compare(model, knots=39, factors=())
    np.testing.assert_allclose(found.params.loc["k"], model.fit().params["k"], rtol=0.01)
    assert list(found.compliance) == [12 * 11] * 2
    assert any("neither fit imposes" in note for note in found.notes)
