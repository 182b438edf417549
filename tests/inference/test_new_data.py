import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlpspline as qp


@pytest.fixture(scope="module")
def data():
    rng, times = np.random.default_rng(5), np.linspace(6, 0, 16)
    frame = pd.DataFrame({"time": times, "w": rng.uniform(0.2, 5, 16)}, index=list("abcdefghijklmnop"))
    frame["x"] = 5 * np.exp(-0.4 * times + 0.1 * rng.standard_normal(16))
    frame["y"] = 5 - 5 * np.exp(-0.4 * times) + 0.3 * rng.standard_normal(16)
    frame.loc["c", "y"] = np.nan
    return frame


def fit(data):
    ode = qp.ODE({"x": "-k*x", "y": "k*x"})
    return qp.QLPSpline(ode, data, weights="w", noise="separate", transform={"x": "log"}).fit()


def test_the_noise_has_the_fitted_distribution(data):
    results = fit(data)
    drawn = results.simulate(300, seed=1)
    assert drawn.index.equals(data.index) and list(drawn["y"]) == list(range(300))
    assert drawn["y"].isna().all(axis=1).equals(data["y"].isna())
    for column, scale in (("x", np.log), ("y", np.asarray)):
        noise = scale(drawn[column].to_numpy().T) - scale(results.fittedvalues[column].to_numpy())
        scores = (noise * np.sqrt(data["w"].to_numpy()) / results.sigma[column]).ravel()
        assert stats.kstest(scores[~np.isnan(scores)], "norm").pvalue > 0.01


@pytest.mark.parametrize("kind", ["parametric", "residual"])
def test_the_bootstrap_refits_the_same_data(data, kind):
    results = fit(data)
    again = fit(data.assign(**results.simulate(kind=kind, seed=7)))
    expected = results.bootstrap(2, kind=kind, seed=7).params["k"][0]
    assert again.params["k"] == pytest.approx(expected, abs=0.02 * results.bse["k"])


def test_bad_arguments_are_named(data):
    results = fit(data)
    with pytest.raises(qp.InputError, match="repetitions is 0"):
        results.simulate(0)
    with pytest.raises(qp.InputError, match="Did you mean 'residual'"):
        results.simulate(kind="residuals")
