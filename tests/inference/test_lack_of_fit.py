import numpy as np
import pytest
from scipy import stats
from scipy.integrate import odeint

import qlpspline as qp
from qlpspline.api.facade import unwrap
from qlpspline.inference.lack_of_fit import Ladder


def test_gains_match_the_closed_form_for_brownian_departures():
    """With x′ = a + white noise, the data's covariance is I/τ + min(s, t)/γ."""
    times = np.linspace(0, 4, 9)
    values = 1 + 2 * times + 0.1 * np.random.default_rng(0).standard_normal(9)
    ladder = Ladder(unwrap(qp.QLPSpline(qp.ODE({"x": "a"}), {"time": times, "x": values}, noise=0.1).fit()))

    def least(compliance):
        root = np.linalg.cholesky(0.01 * np.eye(9) + np.minimum.outer(times, times) / compliance)
        return np.linalg.lstsq(np.linalg.solve(root, np.vander(times, 2)), np.linalg.solve(root, values))[1][
            0
        ]

    expected = [least(np.inf) - least(rung.step.weights.compliance[0]) for rung in ladder.rungs]
    # The splines have no kink at the observations, so they gain a little less.
    np.testing.assert_allclose(ladder.gains(ladder.observed)[:, 0] ** 2, expected, rtol=0.1)


@pytest.mark.parametrize("noise", ["pooled", "separate", {"x": 0.1}])
def test_pvalues_of_a_true_model_are_uniform(noise):
    ode, times = qp.ODE({"x": "-k*x", "y": "k*x"}), np.tile(np.linspace(0, 4, 8), 2)
    x = 3 * np.exp(-np.repeat([0.5, 0.8], 8) * times)

    def pvalue(rng):
        errors = 0.1 * rng.standard_normal((2, 16))
        data = {"time": times, "run": np.repeat([1, 2], 8), "x": x + errors[0], "y": 4 - x + errors[1]}
        results = qp.QLPSpline(ode, data, group="run", varying=["k"], noise=noise).fit()
        return results.lack_of_fit(99, seed=rng).pvalue

    assert (
        stats.kstest(qp.replicate(pvalue, 40, seed=0, progress=False).table["value"], "uniform").pvalue > 0.01
    )


@pytest.mark.parametrize("noise", ["pooled", {"x": "s*x"}])
def test_a_detection_limit_is_no_evidence_against_a_true_model(noise):
    times = np.linspace(0, 10, 40)
    x = 10 * np.exp(-0.4 * times)

    def pvalue(seed):
        errors = np.random.default_rng(seed).standard_normal(40) * (0.3 if noise == "pooled" else 0.15 * x)
        data = {"time": times, "x": np.maximum(x + errors, 0.5)}
        model = qp.QLPSpline(qp.ODE({"x": "-k*x"}), data, noise=noise, censored={"x": (0.5, None)})
        return model.fit({"k": 0.4}, n_starts=1).lack_of_fit(99, seed=seed).pvalue

    pvalues = np.array([pvalue(seed) for seed in range(30)])
    for level in (0.05, 0.5):
        assert stats.binomtest((pvalues <= level).sum(), 30, level, alternative="greater").pvalue > 0.01


def test_finds_which_equation_fails_and_when():
    times = np.linspace(0, 10, 81)
    truth = odeint(
        lambda x, t: [-0.3 * x[0], 0.3 * x[0] - 0.2 * x[1] + np.exp(-4 * (t - 6) ** 2)], [5, 0], times
    )
    x, y = truth.T + 0.05 * np.random.default_rng(1).standard_normal((2, 81))
    model = qp.QLPSpline(qp.ODE({"x": "-a*x", "y": "a*x - b*y"}), {"time": times, "x": x, "y": y})
    test = model.fit().lack_of_fit(199, seed=0)
    assert test.pvalue == 1 / 200
    scores = test.departure / test.departure_se
    assert scores.abs().max().idxmax() == "y"
    assert scores["y"].idxmax() == pytest.approx(6, abs=0.4)


def test_accepts_true_models_with_every_option(case):
    one, again, other = (case.results.lack_of_fit(199, seed=seed) for seed in (1, 1, 2))
    assert one.pvalue == again.pvalue > 0.01
    assert one.statistic == other.statistic


def test_any_fit_of_a_model_gives_the_same_test(lynx_hare):
    default, finite = lynx_hare().fit().lack_of_fit(seed=0), lynx_hare().fit(compliance=1).lack_of_fit(seed=0)
    assert max(default.pvalue, finite.pvalue) < 0.02
    assert finite.statistic == pytest.approx(default.statistic, rel=0.1)


def test_refuses_when_nothing_is_left_to_test():
    results = qp.QLPSpline(qp.ODE({"x": "-k*x"}), {"time": [0, 1, 2], "x": [4, 2.1, 0.9]}).fit()
    with pytest.raises(qp.InputError, match="cannot be tested"):
        results.lack_of_fit()
