"""Counts, heavy tails, modelled noise, detection limits and priors, against their own likelihoods."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qlpspline as qp
from tests.likelihoods.direct import assert_maximum

T = np.linspace(0, 12, 80)
ODE, TRUTH = qp.ODE({"x": "-k*x"}), {"k": 0.4, "x0": 60}


def mean(k, x0, **_):
    return x0 * np.exp(-k * T)


def model(y, **options):
    return qp.QLPSpline(ODE, {"time": T, "x": y}, initial={"x": "x0"}, **options)


def negative_binomial(mu, size):
    return stats.nbinom(size, size / (size + mu))


CASES = {
    "poisson": ({"family": "poisson"}, {}, lambda **p: stats.poisson(mean(**p))),
    "negbinomial": (
        {"family": "negbinomial"},
        {"x.size": 4},
        lambda **p: negative_binomial(mean(**p), p["x.size"]),
    ),
    "t": ({"family": "t"}, {"sigma": 2}, lambda **p: stats.t(4, mean(**p), p["sigma"])),
    "modelled": (
        {"noise": {"x": "sqrt(a^2 + (b*x)^2)"}},
        {"a": 0.3, "b": 0.1},
        lambda **p: stats.norm(mean(**p), np.hypot(p["a"], p["b"] * mean(**p))),
    ),
    "named": (
        {"noise": {"x": "s"}, "transform": {"x": "log"}},
        {"s": 0.2},
        lambda **p: stats.lognorm(p["s"], scale=mean(**p)),
    ),
}


def drawn(name, seed=1):
    options, noise, law = CASES[name]
    y = law(**TRUTH, **noise).rvs(random_state=seed)

    def loglike(**p):
        own = law(**p)
        return own.logpmf(y) if hasattr(own, "logpmf") else own.logpdf(y)

    return y, options, loglike, TRUTH | noise


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_each_family(name, tmp_path):
    y, options, loglike, truth = drawn(name)
    results = model(y, **options).fit()
    assert results.llf == pytest.approx(assert_maximum(results, loglike, truth, 0.25), abs=0.005)
    counted = len(results.params) - (name in ("named", "modelled"))
    assert results.aic == pytest.approx(2 * counted - 2 * results.llf)
    if "sigma" not in truth:
        assert results.model.loglike(truth) == pytest.approx(np.sum(loglike(**truth)), abs=1e-5)
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=0.005)
    assert stats.kstest(results.resid_standardized["x"], "norm").pvalue > 0.05
    results.save(tmp_path / "fit.json")
    again = qp.load(tmp_path / "fit.json")
    assert str(again.summary()) == str(results.summary())
    pd.testing.assert_frame_equal(
        again.get_prediction().summary_frame(), results.get_prediction().summary_frame(), rtol=1e-6
    )


@pytest.mark.parametrize("name", ["negbinomial", "t", "modelled"])
def test_what_follows_from_a_fit_has_its_family(name):
    y, options, *_ = drawn(name)
    results = model(y, **options).fit()
    found = {"sigma": results.sigma["x"], **results.params}
    law, limits = CASES[name][2](**found), results.get_prediction(T).summary_frame(0.1).loc["x"]
    width = law.ppf(0.95) - law.ppf(0.05)
    for side, share in (("obs_ci_lower", 0.05), ("obs_ci_upper", 0.95)):
        assert (np.abs(limits[side] - law.ppf(share)) <= 0.08 * width + (name == "negbinomial")).all()
    for kind in ("parametric", "residual"):
        new = results.simulate(300, kind=kind, seed=0)["x"].to_numpy()
        assert np.mean(np.abs(new - mean(**found)[:, None]) / width[:, None]) == pytest.approx(
            np.mean(np.abs(law.rvs((300, len(T)), random_state=0) - mean(**found)) / width), rel=0.12
        )
    low, high = results.profile("k").interval
    df = results.df_resid
    cutoff = 3.84 if name == "negbinomial" else results.nobs * np.log1p(stats.f.ppf(0.95, 1, df) / df)
    assert [2 * (results.llf - results.model.loglike({"k": k})) for k in (low, high)] == pytest.approx(
        [cutoff] * 2, abs=0.05
    )
    assert results.bootstrap(30, seed=0, progress=False).bse["k"] == pytest.approx(results.bse["k"], rel=0.4)
    assert results.lack_of_fit(99, seed=0).pvalue > 0.02
    for cov_type in ("observed", "sandwich"):
        assert results.model.fit(results.params, cov_type=cov_type).bse["k"] == pytest.approx(
            results.bse["k"], rel=0.3
        )
    assert results.t_test("k = 0.4").sd == pytest.approx(results.bse["k"])


@pytest.mark.parametrize("name", ["named", "t", "poisson"])
def test_limits_on_both_sides(name):
    y, options, _, truth = drawn(name)
    low, high, counted = 2.0, 45.0, name == "poisson"

    def loglike(**p):
        law = CASES[name][2](**p)
        inside = law.logpmf(y) if counted else law.logpdf(y)
        return np.where(y <= low, law.logcdf(low), np.where(y >= high, law.logsf(high - counted), inside))

    results = model(np.where(y <= low, 0.0, y), censored={"x": (low, high)}, **options).fit()
    assert results.llf == pytest.approx(assert_maximum(results, loglike, truth, 0.2), abs=0.005)
    assert results.simulate(seed=0)["x"].agg(["min", "max"]).tolist() == pytest.approx([low, high])
    assert [line.get_marker() for line in results.plot().axes[0].lines[1:]] == ["o", "v", "^"]


def test_marked_cells_and_a_column_of_limits():
    y = drawn("named")[0]
    limit = np.where(T < 10.5, 2.0, 0.7)
    cells = [f"< {low}" if value <= low else str(value) for value, low in zip(y, limit, strict=True)]
    marked = model(cells, censored="marked", transform={"x": "log"}).fit()
    data = {"time": T, "x": y, "lod": limit}
    stated = qp.QLPSpline(ODE, data, initial={"x": "x0"}, censored={"x": "lod"}, transform={"x": "log"}).fit()
    assert marked.llf == pytest.approx(stated.llf, abs=1e-3) and list(marked.params.index) == ["k", "x0"]
    with pytest.raises(qp.InputError, match="censored"):
        model(cells)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("lognormal(log(min(0.3, 1)), 0.05)", stats.lognorm(0.05, scale=0.3)),
        ("lognormal(47.7, 6.9)", stats.lognorm(6.9, scale=np.exp(47.7))),
        ("gamma(300, 1000)", stats.gamma(300, scale=1e-3)),
        ("student_t(3, 0.35, 0.02)", stats.t(3, 0.35, 0.02)),
    ],
)
def test_priors_give_the_mode(text, law, tmp_path):
    y, options, loglike, truth = drawn("poisson")
    results = model(y, priors={"k": text}, **options).fit()
    assert_maximum(results, lambda **p: np.sum(loglike(**p)) + law.logpdf(p["k"]), truth)
    assert results.llf == pytest.approx(np.sum(loglike(**results.params)), abs=0.005)
    model(y, priors={"k": law}, **options).fit().save(tmp_path / "fit.json")
    np.testing.assert_allclose(qp.load(tmp_path / "fit.json").model.fit().params, results.params, rtol=1e-4)


def test_families_together_with_groups_doses_and_totals():
    t, rng = np.arange(1.0, 13), np.random.default_rng(0)

    def curves(**p):
        left = [20 * np.exp(-p[f"k[{g}]"] * np.maximum(np.append(0, t) - 0.5, 0)) for g in "ab"]
        return np.ravel([own[1:] for own in left]), -p["rho"] * np.diff(left).ravel()

    truth = {"k[a]": 0.2, "k[b]": 0.5, "rho": 30, "sigma": 0.3}
    level, passed = curves(**truth)
    level, passed = rng.normal(level, 0.3), rng.poisson(passed)
    data = {"time": np.tile(t, 2), "g": np.repeat(["a", "b"], 12), "x": level, "n": passed}
    results = qp.QLPSpline(
        ODE,
        data,
        group="g",
        varying=["k"],
        domain=(0, None),
        initial={"x": 0},
        events=qp.Event(0.5, add={"x": 20}),
        observe={"n": "rho*total(k*x)"},
        family={"n": "poisson"},
    ).fit()

    def loglike(**p):
        own, counts = curves(**p)
        return stats.norm(own, p["sigma"]).logpdf(level) + stats.poisson(counts).logpmf(passed)

    assert results.llf == pytest.approx(assert_maximum(results, loglike, truth), abs=0.005)
    assert len(results.plot_diagnostics().axes) > 3


def test_overdispersion_and_its_absence():
    with pytest.warns(qp.QLPSplineWarning, match="negative binomial"):
        poisson = model(drawn("negbinomial")[0], family="poisson").fit()
    assert model(drawn("negbinomial")[0], family="negbinomial").fit().compare_lr_test(poisson).pvalue < 1e-6
    even = np.round(mean(**TRUTH))
    with pytest.warns(qp.QLPSplineWarning, match="x.size runs to infinity"):
        results = model(even, family="negbinomial").fit()
    assert results.converged and results.bse["x.size"] == np.inf and len(results.notes) <= 2
    assert results.llf == pytest.approx(model(even, family="poisson").fit().llf, abs=0.02)


def test_loglike_of_a_gaussian_model():
    y = mean(**TRUTH) + np.random.default_rng(0).normal(0, 1, len(T))
    squares = np.mean((y - mean(**TRUTH)) ** 2)
    assert model(y).loglike(TRUTH) == pytest.approx(-len(T) / 2 * (np.log(2 * np.pi * squares) + 1))
    free = qp.QLPSpline(ODE, {"time": T, "x": y})
    assert free.loglike(free.fit().params) == pytest.approx(free.fit().llf, abs=1e-3)
    assert (
        qp.QLPSpline(qp.ODE({"x": "k*x^2"}), {"time": T, "x": y}, initial={"x": 1}).loglike({"k": 1})
        == -np.inf
    )


COUNTS = np.round(mean(**TRUTH))


@pytest.mark.parametrize(
    ("y", "options", "fit", "message"),
    [
        (COUNTS - 1, {"family": "poisson"}, {}, "is -1.*for counts"),
        (COUNTS + 0.5, {"family": "negbinomial"}, {}, "is 60.5.*for counts"),
        (COUNTS, {"family": "poison"}, {}, "Did you mean 'poisson'"),
        (COUNTS, {"family": "poisson", "observe": {"x": "total(x)"}}, {}, "mean must be zero"),
        (COUNTS, {"family": "poisson", "observe": {"x": "x*(t < 3)"}}, {}, "mean must be zero"),
        (COUNTS, {"family": "poisson", "transform": {"x": "sqrt"}}, {}, "transform cannot be combined"),
        (COUNTS, {"family": "poisson", "noise": 1}, {}, "noise cannot be combined"),
        (
            COUNTS,
            {"family": "poisson"},
            {"compliance": "aic"},
            "family cannot be combined with a finite compliance",
        ),
        (COUNTS, {"censored": {"x": 100}}, {}, "none was measured"),
        (COUNTS, {"priors": {"k": "uniform(2, 3)"}, "bounds": {"k": (0, 1)}}, {}, "excludes"),
        (COUNTS, {"priors": {"k": "normal(0, -1)"}}, {}, "no distribution"),
        (COUNTS, {"priors": {"k": "normal(0)"}}, {}, r"normal\(mu, sigma\)"),
    ],
)
def test_refusals(y, options, fit, message):
    with pytest.raises(qp.InputError, match=message):
        model(y, **options).fit(**fit)
