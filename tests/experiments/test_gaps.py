"""An estimated time that the data allow in several gaps between measurements, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlpspline as qp

pytestmark = pytest.mark.filterwarnings("ignore::qlpspline.QLPSplineWarning")

TIMES = np.arange(1.0, 25)
LEVEL, JUMP = qp.ODE({"x": "0*x"}), qp.Event("when", add={"x": "size"})


def gains(y):
    """[..., gap]: what a jump in each gap takes off the sum of squares."""
    before, sums = np.arange(1, len(TIMES)), np.cumsum(y - y.mean(-1, keepdims=True), -1)[..., :-1]
    return sums**2 * len(TIMES) / (before * (len(TIMES) - before))


def stepped(y, **options):
    return qp.QLPSpline(LEVEL, {"time": TIMES, "x": y}, events=JUMP, **options).fit()


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_the_best_gap_in_noise(seed):
    y = np.random.default_rng(seed).normal(5, 1, len(TIMES))
    assert stepped(y).ssr == pytest.approx(y.var() * len(y) - gains(y).max(), rel=1e-4)


def test_the_likelihood_ratio_allows_for_the_search():
    y = np.random.default_rng(0).normal(5, 1, len(TIMES)) + 0.8 * (TIMES > 12)
    test = stepped(y).compare_lr_test(qp.QLPSpline(LEVEL, {"time": TIMES, "x": y}).fit())
    noise = np.random.default_rng(1).normal(size=(40_000, len(y)))
    null = -len(y) * np.log1p(-gains(noise).max(1) / noise.var(1) / len(y))
    assert test.pvalue == pytest.approx(np.mean(null > test.statistic), rel=0.15)
    assert test.pvalue > 2 * stats.chi2.sf(test.statistic, 2)


def test_a_frequency_that_was_searched_for_gets_a_warning():
    data = {"time": TIMES, "x": np.random.default_rng(0).normal(5, 0.3, len(TIMES)) + np.sin(TIMES)}
    wave = qp.QLPSpline(qp.ODE({"x": "a*cos(w*t)"}), data).fit({"a": 1, "w": 1})
    with pytest.warns(qp.QLPSplineWarning, match="p-value is too small"):
        wave.compare_lr_test(qp.QLPSpline(LEVEL, data).fit())


@pytest.fixture(scope="module")
def blurred():
    """A jump of two standard deviations, which may lie in any of a few gaps."""
    y = np.random.default_rng(5).normal(5, 1, len(TIMES)) + 2 * (TIMES > 12)
    return y, stepped(y, noise=1.0)


def least_loss(y, after, size=None, level=None):
    """The sum of squares with the jump's size, or the level at `after` = (time, value), held."""
    losses = []
    for gap in range(1, len(y)):
        early, late = y[:gap], y[gap:]
        if size is not None:
            losses.append(np.r_[early, late - size].var() * len(y))
        else:
            held, other = (late, early) if after > gap else (early, late)
            losses.append(((held - level) ** 2).sum() + other.var() * len(other))
    return min(losses) - (y.var() * len(y) - gains(y).max())


def crossings(loss, centre):
    values = centre + np.linspace(-4, 4, 1601)
    return values[[loss(value) < stats.chi2.ppf(0.95, 1) for value in values]][[0, -1]]


def test_a_profile_carries_the_time_across_measurements(blurred):
    y, results = blurred
    expected = crossings(lambda size: least_loss(y, None, size=size), results.params["size"])
    np.testing.assert_allclose(results.profile("size").interval, expected, atol=0.02)


@pytest.mark.parametrize("time", [3, 11, 12, 13, 14, 22])
def test_a_band_is_the_profile_of_the_curve(blurred, time):
    y, results = blurred
    band = results.get_prediction([time]).summary_frame().iloc[0]
    expected = crossings(lambda level: least_loss(y, time, level=level), band["mean"])
    np.testing.assert_allclose(
        band[["mean_ci_lower", "mean_ci_upper"]], expected, atol=0.1 * np.ptp(expected)
    )


def test_the_lag_of_an_input_with_process_noise():
    rng, times = np.random.default_rng(0), np.arange(40.0)
    ode, feed = qp.ODE({"y": "feed(t - wait) - k*y"}, inputs=["feed"]), rng.normal(size=40).cumsum()
    true = ode.simulate(times, [0], {"wait": 2.4, "k": 0.8}, {"feed": qp.Input(times, feed)})["y"].to_numpy()
    data = pd.DataFrame({"time": times, "feed": feed, "y": true + rng.normal(0, 0.1, 40)})
    results = qp.QLPSpline(ode, data).fit(compliance="ml")
    assert results.converged and abs(results.params["wait"] - 2.4) < 3 * results.bse["wait"]
    with pytest.raises(qp.InputError, match="time"):
        qp.QLPSpline(ode, data, inputs={"feed": "step"}).fit(compliance="ml")
