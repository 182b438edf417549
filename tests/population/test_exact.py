"""The check of FOCEI, and likelihood="exact", against a dense quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import qlpspline as qp
from tests.likelihoods.direct import maximum
from tests.population.closed import TIMES, by_quadrature, curves, decay, frame

COUNTS = np.random.default_rng(3).poisson(0.1 * np.random.default_rng(4).lognormal(0, 1.8, (200, 1)))
SPARSE = qp.QLPSpline(
    qp.ODE({"x": "rate"}),
    frame(COUNTS, [1.0]),
    group="subject",
    domain=(0, None),
    initial={"x": 0},
    random=["rate"],
    family="poisson",
)


def sparse_loglike(rate, sd):
    return by_quadrature(lambda deviation: stats.poisson.logpmf(COUNTS, rate * np.exp(deviation)), sd)


@pytest.fixture(scope="module")
def exact():
    return SPARSE.fit(likelihood="exact")


def test_with_low_counts_the_default_says_how_far_off_it_is():
    with pytest.warns(qp.QLPSplineWarning, match='approximate.* would move rate.*likelihood="exact"') as said:
        results = SPARSE.fit()
    stated = float(str(said[0].message).split("about ")[1].split()[0])
    error = sparse_loglike(results.params["rate"], results.random_sd["rate"]) - results.llf
    assert stated == pytest.approx(abs(error), rel=0.1)


def test_the_exact_fit_is_the_maximum_of_the_quadrature(exact):
    params, errors, llf = maximum(sparse_loglike, {"rate": 0.1, "sd": 1.8})
    assert exact.converged and not exact.notes
    assert exact.llf == pytest.approx(llf, abs=0.1)
    assert exact.params["rate"] == pytest.approx(params["rate"], abs=0.05 * errors["rate"])
    assert exact.random_sd["rate"] == pytest.approx(params["sd"], abs=0.05 * errors["sd"])
    assert exact.bse["rate"] == pytest.approx(errors["rate"], rel=0.05)


def test_a_loaded_fit_profiles_the_exact_likelihood(exact, tmp_path):
    exact.save(tmp_path / "fit.json")
    loaded = qp.load(tmp_path / "fit.json")
    assert loaded.summary().as_text() == exact.summary().as_text()
    for limit in loaded.profile("rate").interval:
        best = max(sparse_loglike(limit, sd) for sd in np.linspace(1, 3, 41))
        assert 2 * (exact.llf - best) == pytest.approx(stats.t.ppf(0.975, 199) ** 2, abs=0.3)


def test_the_bootstrap_refits_exactly(exact):
    """FOCEI's refits would lie several standard errors lower."""
    refits = exact.bootstrap(6, seed=0, progress=False).params["rate"]
    assert abs(refits.mean() - exact.params["rate"]) < 1.3 * exact.bse["rate"]


def test_two_deviations_with_proportional_noise():
    rng = np.random.default_rng(0)
    y = (curves(rng, 25, sd_k=0.5, sd_x0=0.4) * rng.normal(1, 0.2, (25, 5)))[:, [0, 3]]
    times, nodes = TIMES[[0, 3]], np.linspace(-5, 5, 161)
    weights = stats.norm.logpdf(nodes) + np.log(nodes[1] - nodes[0])
    results = decay(frame(y, times), random=["k", "x0"], noise={"x": "cv*x"}).fit(likelihood="exact")

    def loglike(k, x0, cv, sd_k, sd_x0):
        mean = x0 * np.exp(sd_x0 * nodes[:, None, None] - k * np.exp(sd_k * nodes[:, None]) * times)
        each = stats.norm.logpdf(y[:, None, None], mean, cv * mean).sum(-1) + weights + weights[:, None]
        return special.logsumexp(each, (1, 2)).sum()

    found = dict(results.params) | dict(results.random_sd.add_prefix("sd_"))
    assert results.llf == pytest.approx(peak := loglike(**found), abs=0.05)
    for name, value in found.items():
        assert max(loglike(**found | {name: value * factor}) for factor in (0.97, 1.03)) < peak + 0.005


def test_where_the_approximation_is_good_nothing_is_said():
    rng = np.random.default_rng(0)
    model = decay(frame(curves(rng, 20) + rng.normal(0, 2, (20, 5))), random=["k"])
    default, exact = model.fit(), model.fit(likelihood="exact")
    assert not default.notes and not exact.notes
    assert (abs(default.params - exact.params) < 0.05 * exact.bse).all()


@pytest.mark.parametrize(
    ("random", "options", "message"),
    [
        (None, {"likelihood": "exact"}, "needs random"),
        (["k"], {"likelihood": "saem"}, "unknown option"),
        (["k"], {"likelihood": "exact", "compliance": "ml"}, "cannot be combined"),
    ],
)
def test_what_cannot_be_exact_is_refused(random, options, message):
    with pytest.raises(qp.InputError, match=message):
        decay(frame(curves(np.random.default_rng(0), 4)), random=random).fit(**options)


def test_a_misfit_that_all_subjects_share_is_found():
    rng = np.random.default_rng(0)
    y = curves(rng, 12, sd_x0=0.3) + rng.normal(0, 1, (12, 5))
    right, wrong = (
        decay(frame(y + bump), random=["k", "x0"]).fit().lack_of_fit(199, seed=0).pvalue
        for bump in (0, np.array([0, 8, -8, 8, 0]))
    )
    assert wrong <= 0.01 < right
