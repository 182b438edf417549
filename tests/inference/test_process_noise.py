"""Bands, forecasts, profiles, simulations and residuals with process noise, and the test for drift."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlpspline as qp
from qlpspline.api.facade import unwrap
from tests.fitting.test_marginal import (
    LYNX_HARE,
    OSCILLATOR,
    RELAXATION,
    RELAXED,
    SWINGING,
    TIMES,
    drawn,
    oscillator,
    reference,
    relaxation,
)


@pytest.fixture(scope="module")
def data():
    return drawn(relaxation(RELAXED))


@pytest.fixture(scope="module")
def results(data):
    return qp.QLPSpline(RELAXATION, data, initial={"x": 6}).fit(compliance="ml")


def at_estimates(results, **changes):
    found = {"s": results.process_noise.iloc[-1], "sigma": results.sigma["x"], "x0": results.initial["x"]}
    return results.params.to_dict() | found | changes


def smoothed(make, values, data, times):
    """The smoother's means and variances at other times, as [time, d]."""
    both = pd.concat([data, pd.DataFrame({"time": times})], ignore_index=True).sort_values(
        "time", kind="stable"
    )
    mean, variance = make(values).smooth(both["time"].to_numpy(), both[["x"]].to_numpy())
    wanted = both.index >= len(data)
    return mean[wanted], np.einsum("ijj->ij", variance)[wanted]


def test_bands_and_forecasts_are_the_smoothers(data):
    data = drawn(oscillator(SWINGING))
    model = qp.QLPSpline(OSCILLATOR, data, fixed={"a": 2, "b": 0.2}, initial={"x": 2, "v": 0.5})
    results = model.fit(compliance={"x": np.inf, "v": "ml"})
    times = np.array([0.1, 3.0, 7.13, 19.9, 20.0, 20.3, 24.0, 60.0])
    mean, variance = smoothed(oscillator, SWINGING | at_estimates(results), data, times)
    bands = results.get_forecast(times)
    np.testing.assert_allclose(bands.predicted_mean, mean, atol=1e-4)
    np.testing.assert_allclose(bands.se_mean, np.sqrt(variance), rtol=0.01)
    pd.testing.assert_frame_equal(bands.predicted_mean, results.forecast(times))
    pd.testing.assert_frame_equal(bands.se_mean.iloc[:5], results.get_prediction(times[:5]).se_mean)


def test_bands_carry_the_estimates_too(data, results):
    times, values = np.array([0.6, 5.0, 21.0, 30.0]), at_estimates(results)
    mean, variance = smoothed(relaxation, values, data, times)
    moved = [smoothed(relaxation, values | {k: values[k] + 1e-6}, data, times)[0] for k in ("k", "m")]
    slopes = np.hstack([(each - mean) / 1e-6 for each in moved])
    expected = variance[:, 0] + (slopes @ results.cov_params().to_numpy() * slopes).sum(1)
    np.testing.assert_allclose(results.get_forecast(times).se_mean["x"], np.sqrt(expected), rtol=0.03)


def test_the_band_of_a_slope_is_that_of_the_equations_rate(results):
    slopes, curves = (results.get_prediction([15.1], deriv).se_mean["x"].item() for deriv in (1, 0))
    assert results.params["k"] * curves < slopes < np.inf
    with pytest.raises(qp.InputError, match="too rough"):
        results.get_prediction(deriv=2)


def test_standardised_residuals_are_the_filters_innovations(data, results):
    values = at_estimates(results)
    moments = relaxation(values).filter(TIMES, data[["x"]].to_numpy())[1]
    mean, variance = (np.array([each[k].item() for each in moments]) for k in (0, 1))
    expected = (data["x"] - mean) / np.sqrt(variance + values["sigma"] ** 2)
    np.testing.assert_allclose(results.resid_standardized["x"], expected, atol=1e-4)
    pd.testing.assert_frame_equal(results.resid + results.fittedvalues, data[["x"]])


def test_the_profile_is_the_filters(data, results):
    profile, df = results.profile("k"), unwrap(results).df_inference
    for limit in profile.interval:
        held = reference(relaxation, RELAXED | {"k": limit}, data, ("k", "x0"))
        assert df * np.expm1(2 * (results.llf - held.llf) / df) == pytest.approx(profile.cutoff**2, rel=0.03)


def test_new_data_have_the_process_noise(results):
    values = at_estimates(results)
    sets = results.simulate(60, seed=0)["x"].to_numpy()[40:] - values["m"]
    stationary = values["s"] ** 2 / (2 * values["k"])
    assert np.mean(sets**2) == pytest.approx(stationary + values["sigma"] ** 2, rel=0.2)
    assert np.mean(sets[1:] * sets[:-1]) == pytest.approx(stationary * np.exp(-values["k"] / 4), rel=0.25)


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_the_bootstrap_agrees_with_the_standard_errors(results, kind):
    boot = results.bootstrap(30, kind=kind, seed=1, progress=False)
    assert boot.n_failed == 0
    np.testing.assert_allclose(boot.bse, results.bse, rtol=0.4)


def test_the_default_fit_is_nested_with_a_variance_on_its_boundary(results):
    default = results.model.fit()
    ratio, pvalue, df = results.compare_lr_test(default)
    assert df == 1 and ratio == pytest.approx(2 * (results.llf - default.llf))
    assert pvalue == pytest.approx(stats.chi2.sf(ratio, 1) / 2)
    with pytest.raises(qp.InputError, match="compare_lr_test"):
        results.compare_f_test(default)


def test_a_fit_that_found_no_drift_can_still_be_profiled_and_resampled():
    data = drawn(relaxation(RELAXED | {"s": 0.0}), TIMES[::2], seed=1)
    model = qp.QLPSpline(RELAXATION, data)
    results, default = model.fit(compliance="ml"), model.fit()
    assert results.process_noise["x"] == 0
    (low, high), (own_low, own_high) = (fit.profile("k").interval for fit in (results, default))
    assert low <= own_low + 1e-3 and own_high - 1e-3 <= high < own_high + default.bse["k"]
    assert results.bootstrap(5, seed=0, progress=False).n_failed == 0
    assert results.lack_of_fit(99, seed=0).pvalue == default.lack_of_fit(99, seed=0).pvalue


@pytest.mark.filterwarnings("ignore:The data cannot tell")
@pytest.mark.parametrize("drift", [0.0, 0.3])
def test_it_is_saved_whole(drift, tmp_path):
    data = drawn(relaxation(RELAXED | {"s": drift}), TIMES[::2], seed=1 + bool(drift))
    results = qp.QLPSpline(RELAXATION, data).fit(compliance="ml")
    results.save(tmp_path / "fit.json")
    for other in (qp.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
        assert str(other.summary()) == str(results.summary())
        for part in (
            lambda fit: fit.get_forecast([5, 25]).summary_frame(),
            lambda fit: fit.resid_standardized,
        ):
            pd.testing.assert_frame_equal(part(other), part(results))
        assert other.profile("k").interval == pytest.approx(results.profile("k").interval, rel=1e-3)


def test_the_default_fit_remarks_on_drift_without_a_warning():
    results = qp.QLPSpline(LYNX_HARE, qp.datasets.lynx_hare(), time="year").fit()
    (note,), summary = results.notes, str(results.summary())
    assert "standard errors are then too small" in note and 'compliance="ml"' in note
    assert "ODE imposed" in summary and "Test for Drift: p < 0.001" in summary


@pytest.mark.parametrize(("runs", "count"), [(1, 25), (12, 6)])
def test_the_test_for_drift_keeps_its_level(runs, count):
    times, pvalues = np.tile(np.linspace(0, 8, count), runs), []
    for seed in range(80):
        values = 2 + 4 * np.exp(-0.5 * times) + np.random.default_rng(seed).normal(0, 0.1, len(times))
        data = {"time": times, "x": values, "run": np.repeat(np.arange(runs), count)}
        pvalues.append(
            unwrap(qp.QLPSpline(RELAXATION, data, group="run").fit([0.5, 2])).estimate.drift_pvalue
        )
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_forecast_bands_are_those_of_a_fit_on_a_wider_domain():
    data, times = qp.datasets.lynx_hare(), [1910, 1921.5, 1931]
    options = {"time": "year", "positive": ["hare"], "observe": {"lynx": "lynx + 0.01*hare"}, "noise": 4}
    models = [qp.QLPSpline(LYNX_HARE, data, domain=(None, end), **options) for end in (None, 1931)]
    for compliance in ("schall", {"hare": 2000.0, "lynx": 5.0}):
        short, wide = (model.fit(compliance=compliance) for model in models)
        found, expected = (
            short.get_forecast(times).summary_frame(),
            wide.get_prediction(times).summary_frame(),
        )
        pd.testing.assert_frame_equal(found, expected, rtol=0.03, atol=0.05)


def test_forecast_bands_of_groups_and_of_a_solution_that_blows_up():
    times = np.linspace(0, 1, 12)
    noise = np.random.default_rng(0).normal(0, 0.003, (2, 12))
    data = {
        "time": np.tile(times, 2),
        "run": np.repeat(["a", "b"], 12),
        "x": (1 / ([[2], [4]] - times) + noise).ravel(),
    }
    results = qp.QLPSpline(qp.ODE({"x": "k*x^2"}), data, group="run").fit()
    with pytest.warns(qp.QLPSplineWarning, match="NaN from 3"):
        errors = results.get_forecast([1.5, 3.0]).se_mean["x"]
    assert errors.isna().tolist() == [False, True, False, False]
    assert results.get_forecast([3.0], group="b").se_mean["x"].item() == pytest.approx(
        errors["b", 3.0], rel=1e-3
    )
