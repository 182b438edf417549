"""The fit of a population, against exact likelihoods and quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlpspline as qp
from tests.likelihoods.direct import maximum
from tests.population.closed import TIMES, by_quadrature, curves, decay, frame


def agrees(results, found, reference, shift, llf):
    params, errors, best = reference
    assert results.converged and results.llf == pytest.approx(best, abs=llf)
    assert max(abs(found[name] - params[name]) / errors[name] for name in params) < shift
    names = list(results.params.index.intersection(params))
    np.testing.assert_allclose(results.bse[names], [errors[name] for name in names], rtol=shift)


@pytest.mark.parametrize("random_cov", ["diagonal", "full"])
def test_a_model_that_is_linear_in_its_deviations_is_exact(random_cov):
    def design(k):
        return np.column_stack([np.exp(-k * TIMES), -np.expm1(-k * TIMES) / k])

    rng = np.random.default_rng(0)
    y = rng.multivariate_normal([10, 1], [[4, 0.5], [0.5, 0.25]], 25) @ design(0.5).T + rng.normal(
        0, 0.4, (25, 5)
    )
    # A third of the subjects have a single measurement.
    y[::3] = np.where(np.arange(5) == np.arange(9)[:, None] % 5, y[::3], np.nan)

    def exact(k, x0, c, s0, s1, sigma, r=0.0):
        z, omega = design(k), np.array([[s0**2, r * s0 * s1], [r * s0 * s1, s1**2]])
        if abs(r) >= 1:
            return -np.inf
        mean, covariance = z @ [x0, c], z @ omega @ z.T + sigma**2 * np.eye(5)
        total = 0.0
        for own in y:
            seen = ~np.isnan(own)
            error, part = (own - mean)[seen], covariance[seen][:, seen]
            total -= (error @ np.linalg.solve(part, error) + np.linalg.slogdet(2 * np.pi * part)[1]) / 2
        return total

    start = {"k": 0.5, "x0": 10, "c": 1, "s0": 2, "s1": 0.5, "sigma": 0.4} | (
        {"r": 0.5} if random_cov == "full" else {}
    )
    results = qp.QLPSpline(
        qp.ODE({"x": "c - k*x"}),
        frame(y),
        group="subject",
        domain=(0, None),
        initial={"x": "x0"},
        random={"x0": "normal", "c": "normal"},
        random_cov=random_cov,
    ).fit()
    sd, omega = results.random_sd, results.cov_re.loc[["x0", "c"], ["x0", "c"]].to_numpy()
    found = results.params.to_dict() | {
        "s0": sd["x0"],
        "s1": sd["c"],
        "sigma": results.sigma["x"],
        "r": omega[0, 1] / sd.prod(),
    }
    agrees(results, found, maximum(exact, start), 0.02, 0.002)
    assert results.aic == pytest.approx(-2 * results.llf + 2 * (len(start) - 1))

    z = design(found["k"])
    gain = omega @ z.T @ np.linalg.inv(z @ omega @ z.T + found["sigma"] ** 2 * np.eye(5))
    best = gain @ (y[1] - z @ [found["x0"], found["c"]])
    np.testing.assert_allclose(results.random_effects.loc[1, ["x0", "c"]], best, atol=1e-3)
    np.testing.assert_allclose(
        results.group_params.loc[1, ["x0", "c"]], results.params[["x0", "c"]] + best, atol=1e-3
    )
    # The band for a new subject has Ω, and that of the typical one has the estimates' covariance.
    new, typical = (
        results.get_prediction([0.0], group=1, subject=own).se_mean["x"].item() for own in ("new", "typical")
    )
    assert typical == pytest.approx(results.bse["x0"]) and new == pytest.approx(
        np.hypot(typical, sd["x0"]), rel=0.04
    )


def censored(y, mean, sigma):
    return np.where(y <= 12, stats.norm.logcdf(12, mean, sigma), stats.norm.logpdf(y, mean, sigma))


KINDS = {
    "log": (
        {"transform": {"x": "log"}},
        lambda rng, mean: mean * np.exp(rng.normal(0, 0.1, mean.shape)),
        lambda y, mean, sigma: stats.norm.logpdf(np.log(y), np.log(mean), sigma) - np.log(y),
        0.1,
    ),
    "modelled": (
        {"noise": {"x": "sigma*x"}},
        lambda rng, mean: rng.normal(mean, 0.1 * mean),
        lambda y, mean, sigma: stats.norm.logpdf(y, mean, sigma * mean),
        0.1,
    ),
    "censored": (
        {"censored": {"x": 12}, "noise": {"x": "sigma"}},
        lambda rng, mean: rng.normal(mean, 3),
        censored,
        3,
    ),
    "counts": ({"family": "poisson"}, lambda rng, mean: rng.poisson(mean), stats.poisson.logpmf, None),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_random_rate_agrees_with_quadrature(kind):
    options, draw, log_density, sigma = KINDS[kind]
    rng = np.random.default_rng(1)
    y = draw(rng, curves(rng, 15))

    def exact(k, x0, sd, **noise):
        return by_quadrature(
            lambda eta: log_density(y, x0 * np.exp(-k * np.exp(eta) * TIMES), *noise.values()), sd
        )

    results = decay(frame(y), random=["k"], **options).fit({"k": 0.2, "x0": 80})
    found = {"sd": results.random_sd["k"], "sigma": results.sigma["x"]} | results.params.to_dict()
    reference = maximum(exact, {"k": 0.3, "x0": 100, "sd": 0.3} | ({"sigma": sigma} if sigma else {}))
    # What is left is the error of Laplace's method.
    agrees(results, found, reference, 0.15, 0.3)


def test_doses_a_covariate_and_an_estimated_lag():
    rng, times = np.random.default_rng(2), np.array([1.0, 3, 5, 7.5, 9, 12])
    weight, second = rng.uniform(50, 90, (10, 1)), rng.choice([4.0, 6.0], (10, 1))

    def mean(k, lag, eta):
        rate = k * (weight / 70) * np.exp(eta)
        return sum(50 * np.exp(-rate * (times - at - lag)) * (times > at + lag) for at in (0.0, second))

    y = mean(0.3, 0.5, rng.normal(0, 0.3, (10, 1))) + rng.normal(0, 1, (10, 6))
    data = frame(y, times).assign(wt=weight.repeat(6), second=second.repeat(6))
    results = qp.QLPSpline(
        qp.ODE({"x": "-k*wt/70*x"}, inputs=["wt"]),
        data,
        group="subject",
        domain=(0, None),
        initial={"x": 0},
        events=qp.Event(["lag", "second + lag"], add={"x": 50}),
        random=["k"],
    ).fit({"k": 0.2, "lag": 0.3})
    reference = maximum(
        lambda k, lag, sd, sigma: by_quadrature(
            lambda eta: stats.norm.logpdf(y, mean(k, lag, eta), sigma), sd
        ),
        {"k": 0.3, "lag": 0.5, "sd": 0.3, "sigma": 1},
    )
    agrees(
        results,
        results.params.to_dict() | {"sd": results.random_sd["k"], "sigma": results.sigma["x"]},
        reference,
        0.1,
        0.1,
    )


def test_initial_values_without_a_name_are_each_groups_own():
    rng = np.random.default_rng(3)
    data = frame(rng.normal(curves(rng, 6, sd_x0=0.4), 2))
    free, named = (
        decay(data, random=["k"], initial=None).fit(),
        decay(data, random=["k"], varying=["x0"]).fit(),
    )
    assert (free.llf, free.aic) == pytest.approx((named.llf, named.aic), abs=1e-3)
    np.testing.assert_allclose(free.initial["x"], named.group_params["x0"], rtol=1e-3)
    np.testing.assert_allclose(free.initial_bse["x"], named.bse.filter(like="x0"), rtol=1e-2)


def test_a_spread_of_zero_is_the_pooled_fit():
    noise = np.random.default_rng(4).normal(0, 2, 5)
    data = frame(100 * np.exp(-0.3 * TIMES) + noise * np.ones((8, 1)))
    results, pooled = decay(data, random=["k"]).fit(), decay(data).fit(cov_type="observed")
    assert results.converged and results.random_sd["k"] == 0 and results.shrinkage["k"] == 1
    assert any("estimated as zero" in note for note in results.notes)
    assert results.llf == pytest.approx(pooled.llf, abs=1e-3)
    assert results.compare_lr_test(pooled).pvalue == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(results.bse, pooled.bse * np.sqrt(38 / 40), rtol=0.02)
    pd.testing.assert_frame_equal(results.predict(subject="typical"), results.predict(), rtol=1e-3)


def test_of_two_twins_the_one_nearer_to_the_start_is_kept():
    rng, times = np.random.default_rng(5), np.array([0.3, 0.7, 1.5, 3, 6, 12, 24])
    ka, volume = np.exp(rng.normal([[[0.3]], [[3.4]]], [[[0.5]], [[0.25]]], (2, 12, 1)))
    y = 300 / volume * ka / (ka - 0.1) * (np.exp(-0.1 * times) - np.exp(-ka * times))
    model = qp.QLPSpline(
        qp.ODE({"gut": "-ka*gut", "body": "ka*gut - CL/V*body"}),
        frame(rng.normal(y, 0.4), times, "conc"),
        group="subject",
        domain=(0, None),
        initial={"gut": 300, "body": 0},
        observe={"conc": "body/V"},
        random=["ka", "CL", "V"],
    )
    with pytest.warns(qp.QLPSplineWarning, match="much the same curves"):
        results = model.fit()
    assert results.params["ka"] == pytest.approx(1.35, rel=0.3) and results.starts["llf"].max() > results.llf
