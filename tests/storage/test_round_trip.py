"""A fit comes back whole, from JSON and from pickle."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import qlpspline as qp
from qlpspline.api.facade import unwrap
from qlpspline.api.files import load_text
from tests.storage.fits import DRIVEN, FITS, assert_same, driven, fitted, function_ode, to_text, wave

every_fit = pytest.mark.parametrize("name", FITS)
VERSION_1 = Path(__file__).parents[1] / "release" / "fits" / "trial.json"


@every_fit
def test_save_and_load(name, tmp_path):
    path = tmp_path / "fit.json"
    fitted(name).save(path)
    loaded = qp.load(str(path))
    assert isinstance(loaded, qp.QLPSplineResults)
    assert_same(loaded, fitted(name))
    assert unwrap(loaded).notes == unwrap(fitted(name)).notes
    assert unwrap(loaded.model).spec == unwrap(fitted(name).model).spec
    assert to_text(loaded) == path.read_text()
    json.loads(path.read_text("ascii"), parse_constant=pytest.fail)


@every_fit
def test_pickle(name):
    results = fitted(name)
    results.summary()
    assert_same(pickle.loads(pickle.dumps(results)), results)
    assert_same(pickle.loads(pickle.dumps(load_text(to_text(results)))), results)


@pytest.mark.parametrize("name", ["function", "traced function", "input function"])
def test_pickle_before_any_lazy_attribute_keeps_the_functions(name):
    results = FITS[name]()
    copy = pickle.loads(pickle.dumps(results))
    assert_same(copy, results)
    pd.testing.assert_series_equal(copy.model.fit().params, results.params)


@pytest.mark.parametrize(
    ("name", "given"),
    [("trial", {}), ("function", {"ode": function_ode()}), ("input function", {"inputs": {"u": wave}})],
)
def test_a_loaded_fit_can_be_worked_on(name, given):
    results = fitted(name)
    loaded = load_text(to_text(results), **given)
    assert_same(loaded, results)
    for work in (
        lambda fit: fit.model.fit(fit.params).params,
        lambda fit: fit.profile(fit.params.index[0]).interval,
        lambda fit: fit.bootstrap(3, seed=0).params,
        lambda fit: fit.get_prediction().se_mean,
    ):
        np.testing.assert_allclose(work(loaded), work(results), rtol=1e-3, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*replications failed")
@pytest.mark.parametrize(("name", "remedy"), [("function", "ode=ode"), ("input function", "inputs={'u'")])
def test_without_its_function_the_rest_says_what_to_pass(name, remedy):
    loaded = load_text(to_text(fitted(name)))
    assert loaded.t_test("k = 0.5").pvalue == fitted(name).t_test("k = 0.5").pvalue
    for work in (
        loaded.model.fit,
        loaded.get_prediction,
        lambda: loaded.profile("k"),
        lambda: loaded.bootstrap(3, seed=0),
        lambda: loaded.lack_of_fit(seed=0),
        lambda: loaded.forecast([9.0]),
    ):
        with pytest.raises(qp.InputError, match=remedy):
            work()


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("function", {"ode": function_ode(lambda t, x, p: [-p[0] * x[0] ** 2])}, "another derivative of 'x'"),
        ("function", {"ode": qp.ODE({"x": "-rate*x"})}, r"params \['rate'\]"),
        ("durations", {"ode": qp.ODE({"x": "k*x"})}, "another derivative"),
        ("input function", {"inputs": {"u": np.cos}}, "other values"),
        ("input function", {"inputs": {"v": wave}}, "unknown input 'v'"),
    ],
)
def test_another_function_is_refused(name, given, message):
    with pytest.raises(qp.InputError, match=message) as caught:
        load_text(to_text(fitted(name)), **given)
    assert "damaged" not in str(caught.value)
    with pytest.raises(qp.InputTypeError, match="ode must be an ODE"):
        load_text(to_text(fitted(name)), ode=wave)


def test_inputs_by_group_may_mix_functions_and_series():
    frame = pd.concat([driven().assign(run=run) for run in (1, 2)])
    t = np.linspace(0, 7, 8)
    inputs = {"u": {1: wave, 2: qp.Input(t, np.sin(t))}}
    results = qp.QLPSpline(DRIVEN, frame, group="run", inputs=inputs).fit()
    for given in (inputs, {"u": {1: wave}}):
        loaded = load_text(to_text(results), inputs=given)
        pd.testing.assert_frame_equal(loaded.forecast([7.0]), results.forecast([7.0]))
    with pytest.raises(qp.InputError, match="no function for the group 1"):
        load_text(to_text(results), inputs={"u": {2: wave}})


@pytest.mark.parametrize("name", ["default", "compliance by state"])
def test_the_saved_splines_are_scipys(name):
    saved, t = json.loads(to_text(fitted(name)))["fit"]["splines"], np.linspace(1900, 1920, 50)
    spline = BSpline(saved["groups"][0]["knots"], saved["groups"][0]["coefficients"], saved["degree"])
    np.testing.assert_allclose(spline(t), fitted(name).predict(t), rtol=1e-10)


def test_version_1_reads_for_good():
    """The file is `fitted("trial")` as the first release saved it. It must never be written again."""
    saved, loaded = json.loads(VERSION_1.read_text()), qp.load(VERSION_1)
    assert saved["version"] == 1
    assert list(loaded.params.index) == ["k.a", "k[Zoë]", "k[b]", "rho"]
    for name in ("params", "bse", "precision", "compliance", "llf", "aic", "bic", "ssr", "edf", "df_resid"):
        np.testing.assert_array_equal(getattr(loaded, name), saved["fit"][name])
    np.testing.assert_allclose(np.diag(loaded.cov_params()), loaded.bse**2)
    assert loaded.resid.index[0] == ("b", pd.Timestamp("2024-03-31 07:00", tz="Europe/Paris"))
    assert "remark" in str(loaded.summary())
    curves = loaded.predict(group="b")
    np.testing.assert_allclose(curves["gut"], 6 * np.exp(-loaded.params["k.a"] * np.arange(9)), atol=1e-3)
    levels = loaded.fittedvalues.loc["b", "level"].sort_index()
    np.testing.assert_allclose(curves["blood"] * loaded.params["rho"], levels)
    assert (np.abs(loaded.model.fit(loaded.params).params - loaded.params) < 0.05 * loaded.bse).all()
