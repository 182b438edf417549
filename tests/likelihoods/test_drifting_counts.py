"""Counts with process noise, against Laplace's approximation on the discrete process."""

import warnings

import numpy as np
import pytest
from scipy import stats

import qlpspline as qp
from tests.likelihoods.direct import maximum

T = np.arange(1.0, 61)
LAW = {
    "poisson": lambda mean, size: stats.poisson(mean),
    "negbinomial": lambda mean, size: stats.nbinom(size, size / (size + mean)),
}


def moments(k, m, s):
    """Of x′ = k(m − x) + white noise, from x = 3."""
    early, late = np.minimum.outer(T, T), np.maximum.outer(T, T)
    return m + (3 - m) * np.exp(-k * T), s**2 / (2 * k) * np.exp(-k * (late - early)) * -np.expm1(
        -2 * k * early
    )


def laplace(y, family, k, m, s, size=np.inf):
    centre, covariance = moments(k, m, s)
    if min(k, size) <= 0:
        return -np.inf
    x, inverse = np.log(y + 0.5), np.linalg.inv(covariance)
    for _ in range(12):
        mu = np.exp(x)
        curvature = mu * (1 + y / size) / (1 + mu / size) ** 2
        x = x + np.linalg.solve(
            inverse + np.diag(curvature), (y - mu) / (1 + mu / size) - inverse @ (x - centre)
        )
    determinant = np.linalg.slogdet(np.eye(len(T)) + covariance * mu / (1 + mu / size))[1]
    return LAW[family](mu, size).logpmf(y).sum() - ((x - centre) @ inverse @ (x - centre) + determinant) / 2


@pytest.mark.parametrize("family", LAW)
def test_a_rate_that_drifts(family):
    rng, truth = np.random.default_rng(3), {"k": 0.15, "m": 4.0, "s": 0.3}
    y = LAW[family](np.exp(rng.multivariate_normal(*moments(**truth))), 12).rvs(random_state=rng)
    params, errors, llf = maximum(
        lambda **p: laplace(y, family, **p), truth | ({} if family == "poisson" else {"size": 12})
    )
    model = qp.QLPSpline(
        qp.ODE({"x": "k*(m - x)"}),
        {"time": T, "y": y},
        domain=(0, None),
        initial={"x": 3},
        observe={"y": "exp(x)"},
        family=family,
    )
    results = model.fit(compliance="ml")
    found = results.params.rename({"y.size": "size"}).to_dict() | {"s": results.process_noise["x"]}
    assert results.converged and results.llf == pytest.approx(llf, abs=0.02)
    assert max(abs(found[name] - params[name]) / errors[name] for name in params) < 0.1
    np.testing.assert_allclose(results.bse[["k", "m"]], [errors["k"], errors["m"]], rtol=0.05)
    assert stats.kstest(results.resid_standardized["y"], "norm").pvalue > 0.05
    limits = results.get_forecast([70]).summary_frame().loc["y"].iloc[0]
    assert 0 <= limits["obs_ci_lower"] < limits["mean"] < limits["obs_ci_upper"]
    assert (results.simulate(seed=0)["y"] % 1 == 0).all()


@pytest.mark.parametrize(("seed", "family"), [(2, "negbinomial"), (5, "poisson")])
def test_a_transmission_rate_that_wanders(seed, family):
    """With the first seed, a small size and no drift is a second optimum."""
    season = qp.ODE({"S": "-beta*S*I/1e5", "I": "beta*S*I/1e5 - I"})
    rng, state, rates, cases = np.random.default_rng(seed), [99_900.0, 100.0], [np.log(1.4)], []
    for _ in range(30):
        rates.append(rates[-1] + rng.normal(0, 0.06))
        after = season.simulate([0, 1], state, {"beta": np.exp(rates[-1])}).iloc[-1].tolist()
        cases.append(rng.poisson([0.2 * (state[0] - after[0]), after[1]])[0])
        state = after
    ode = qp.ODE({"S": "-new", "I": "new - I", "b": "0"}, define={"new": "exp(b)*S*I/1e5"})
    model = qp.QLPSpline(
        ode,
        {"time": np.arange(1, 31), "cases": cases},
        domain=(0, None),
        initial={"S": 99_900, "I": 100},
        observe={"cases": "0.2*total(new)"},
        family=family,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*runs to infinity")
        results = model.fit(compliance={"S": np.inf, "I": np.inf, "b": "ml"})
    band = results.get_prediction(np.arange(0.5, 20)).summary_frame().loc["b"]
    assert results.converged and 0.06 / 3 < results.process_noise["b"] < 0.06 * 3
    assert (abs(band["mean"] - rates[1:21]) < 3 * band["mean_se"]).mean() > 0.85
