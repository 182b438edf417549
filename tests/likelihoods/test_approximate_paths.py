"""Laplace's method over curves that drift, against a filter on a grid; and a process noise that is known."""

import re
import warnings

import numpy as np
import pytest
from scipy import stats

import qlpspline as qp
from tests.likelihoods.direct import maximum

TIMES = np.arange(1.0, 121)
RELAXATION = qp.ODE({"x": "-k*x"})


def step_of(k, noise):
    """The decay and the standard deviation of one unit of time."""
    return np.exp(-k), noise * np.sqrt(-np.expm1(-2 * k) / (2 * k))


def path(rng, k=0.4, noise=1.0):
    (decay, sd), values = step_of(k, noise), [0.0]
    for push in rng.normal(size=len(TIMES)):
        values.append(decay * values[-1] + sd * push)
    return np.array(values[1:])


def filtered(densities, k, noise, size=601):
    """The log-likelihood. `densities` gives [time, node] at the nodes of a grid."""
    (decay, sd), grid = step_of(k, noise), np.linspace(-7, 7, size)
    moves = stats.norm.pdf(grid, decay * grid[:, None], sd) * (grid[1] - grid[0])
    weights, total = moves[size // 2], 0.0
    for density in densities(grid):
        total += np.log(weights @ density)
        weights = weights * density / (weights @ density) @ moves
    return total


def model(y, **options):
    return qp.QLPSpline(RELAXATION, {"time": TIMES, "y": y}, domain=(0, None), initial={"x": 0}, **options)


def test_heavy_tails_get_a_note_with_the_size_of_the_error():
    rng = np.random.default_rng(1)
    y = path(rng) + rng.normal(0, 0.5, len(TIMES))
    with warnings.catch_warnings(action="ignore"):
        results = model(y, observe={"y": "x"}, family="t").fit(compliance="ml")
    true = filtered(
        lambda grid: stats.t.pdf(y[:, None], 4, grid, results.sigma["y"]),
        results.params["k"],
        results.process_noise["x"],
        1401,
    )
    stated = re.search(r"true log-likelihood is about ([\d.]+) lower", " ".join(results.notes))
    assert float(stated[1]) == pytest.approx(results.llf - true, rel=0.25)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    return rng.poisson(30 * np.exp(path(rng, noise=0.5)))


@pytest.mark.parametrize("options", [{"compliance": "ml"}, {"process_noise": {"x": 0.3}}])
def test_ample_counts_have_the_true_likelihood_and_no_note(counts, options):
    results = model(counts, observe={"y": "30*exp(x)"}, family="poisson").fit(**options)
    true = filtered(
        lambda grid: stats.poisson.pmf(counts[:, None], 30 * np.exp(grid)),
        results.params["k"],
        results.process_noise["x"],
    )
    assert results.llf == pytest.approx(true, abs=1.0)
    assert results.converged and not any("approximate" in note for note in results.notes)


@pytest.fixture(scope="module")
def normal():
    rng = np.random.default_rng(2)
    return path(rng) + rng.normal(0, 0.5, len(TIMES))


def test_a_known_process_noise_is_held_and_not_counted(normal, tmp_path):
    def loglike(k, sigma):
        (decay, sd), lags = step_of(k, 0.8), TIMES[:, None] - TIMES
        response = sd * np.tril(decay ** np.abs(lags))
        return stats.multivariate_normal.logpdf(normal, cov=response @ response.T + sigma**2 * np.eye(120))

    results = model(normal, observe={"y": "x"}).fit(process_noise={"x": 0.8})
    params, errors, llf = maximum(loglike, {"k": 0.4, "sigma": 0.5})
    assert results.process_noise["x"] == pytest.approx(0.8) and results.llf == pytest.approx(llf, abs=0.02)
    assert results.params["k"] == pytest.approx(params["k"], abs=0.05 * errors["k"])
    estimated = results.model.fit(compliance="ml")
    assert estimated.compare_lr_test(results).df_diff == 1
    results.save(tmp_path / "fit.json")
    loaded = qp.load(tmp_path / "fit.json")
    assert loaded.process_noise.equals(results.process_noise)
    assert loaded.profile("k").interval == pytest.approx(results.profile("k").interval, rel=1e-3)


@pytest.mark.filterwarnings("ignore::qlpspline.QLPSplineWarning")
def test_a_known_process_noise_leaves_the_other_states_to_the_compliance(normal):
    ode = qp.ODE({"x": "-k*x", "z": "x - z"})
    both = qp.QLPSpline(
        ode, {"time": TIMES, "x": normal, "z": normal[::-1]}, domain=(0, None), initial={"x": 0, "z": 0}
    )
    noises = [
        both.fit(process_noise={"x": 0.8}, **options).process_noise
        for options in ({}, {"compliance": "ml"}, {"compliance": {"z": 4}})
    ]
    np.testing.assert_allclose([each["x"] for each in noises], 0.8)
    assert noises[0]["z"] == 0 and noises[1]["z"] > 0.5 and noises[2]["z"] == pytest.approx(0.5)


@pytest.mark.filterwarnings("ignore::qlpspline.QLPSplineWarning")
def test_a_process_noise_of_zero_imposes_the_equation(normal):
    decaying = qp.QLPSpline(
        RELAXATION, {"time": TIMES[:15], "x": 9 * np.exp(-0.3 * TIMES[:15]) + normal[:15]}
    )
    assert decaying.fit(process_noise={"x": 0}).llf == pytest.approx(decaying.fit().llf, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"process_noise": {"z": 1}}, "'z'"),
        ({"process_noise": {"x": -1}}, "Give a standard deviation"),
        ({"process_noise": {"x": np.inf}}, r"process_noise\['x'\]"),
        ({"process_noise": {"x": 1}, "compliance": {"x": 4}}, "in both"),
        ({"process_noise": {"x": 1}, "compliance": "aic"}, "cannot be combined"),
        ({"process_noise": {"x": 1}, "method": "paper"}, "process_noise"),
        ({"process_noise": {"x": 1}, "cov_type": "sandwich"}, "process_noise"),
    ],
)
def test_a_process_noise_that_makes_no_sense_is_refused(normal, options, message):
    with pytest.raises(qp.InputError, match=message):
        model(normal, observe={"y": "x"}).fit(**options)


def test_bands_far_ahead_follow_the_curve_of_a_function(counts):
    ode = qp.ODE({"x": "0"}, define={"rate": "exp(x)"})
    with warnings.catch_warnings(action="ignore"):
        results = qp.QLPSpline(
            ode, {"time": TIMES[:40], "y": counts[:40]}, observe={"y": "rate"}, family="poisson"
        ).fit(compliance="ml")
    bands = results.get_forecast([55]).summary_frame().droplevel(1)
    limits = bands[["mean_ci_lower", "mean_ci_upper"]]
    np.testing.assert_allclose(limits.loc["rate"], np.exp(limits.loc["x"]), rtol=0.02)
    rng = np.random.default_rng(0)
    quantile = (limits.loc["x"].iloc[1] - bands.loc["x", "mean"]) / stats.norm.ppf(0.975)
    new = rng.poisson(np.exp(rng.normal(bands.loc["x", "mean"], quantile, 100_000)))
    assert np.mean(new < bands.loc["y", "obs_ci_lower"]) < 0.03
    assert 0.02 < np.mean(new > bands.loc["y", "obs_ci_upper"]) < 0.03


def test_an_amount_that_the_drift_takes_below_zero_is_named():
    """The outbreak ends faster than the equations allow, which only a negative pool could explain."""
    ill = [2, 7, 20, 70, 190, 290, 280, 250, 200, 110, 50, 20, 6, 2]
    ode = qp.ODE({"S": "-beta*S*I/750", "I": "beta*S*I/750 - gamma*I"})
    outbreak = qp.QLPSpline(
        ode, {"time": TIMES[:14], "I": ill}, domain=(0, None), initial={"S": 749, "I": 1}, family="poisson"
    )
    with pytest.warns(qp.QLPSplineWarning) as said:
        results = outbreak.fit(compliance="ml")
    assert results.predict()["S"].min() < 0
    assert any(str(each.message).startswith("S turns negative") for each in said)
