"""Fits of PDEs, against least squares on closed forms."""

import json
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import qlpspline as qp
from qlpspline.storage.document import checksum

pytestmark = pytest.mark.filterwarnings("error::qlpspline.QLPSplineWarning")
K = np.pi * (np.arange(1, 300) - 0.5)
SLAB = qp.PDE({"c": "D*dxx(c) - k*c"}, space={"x": (0, 1)}, boundary={"x=0": "c = 0"})
COLUMN = qp.PDE(
    {"c": "D*dxx(c) - v*dx(c)"}, space={"x": (0, 10)}, boundary={"x=0": "c = 1", "x=10": "dx(c) = 0"}
)
START = {"domain": (0, None), "initial": {"c": 1}}


def drained(t, x, D, k):
    t, x, D = (np.asarray(each, dtype=float) for each in (t, x, D))
    return (2 / K * np.sin(K * x[..., None]) * np.exp(-(K**2) * (D * t)[..., None])).sum(-1) * np.exp(-k * t)


def front(t, x, D, v):
    ahead, behind = ((x + sign * v * t) / np.sqrt(4 * D * t) for sign in (1, -1))
    return (special.erfc(behind) + np.exp(-(behind**2)) * special.erfcx(ahead)) / 2


def grid(**lines):
    return pd.MultiIndex.from_product(lines.values(), names=list(lines)).to_frame(index=False)


def noisy(values, sigma=0.01, seed=0):
    return np.random.default_rng(seed).normal(values, sigma)


def drained_data(seed=0, D=0.3):
    data = grid(time=[0.05, 0.2, 0.5, 1, 2], x=np.linspace(0.1, 1, 8))
    return data.assign(c=noisy(drained(data["time"], data["x"], D, 0.5), seed=seed))


@cache
def drained_fit():
    return qp.QLPSpline(SLAB, drained_data(), **START).fit()


def assert_least_squares(results, residuals, start):
    """Within 0.05 standard errors, and with the same errors and likelihood."""
    found = optimize.least_squares(lambda p: np.ravel(residuals(*p)), list(start.values()), x_scale="jac")
    n, names = len(found.fun), list(start)
    errors = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)) * 2 * found.cost / (n - len(names)))
    assert results.converged
    np.testing.assert_allclose((results.params[names] - found.x) / errors, 0, atol=0.05)
    np.testing.assert_allclose(results.bse[names], errors, rtol=0.02)
    assert results.llf == pytest.approx(-n / 2 * (np.log(4 * np.pi * found.cost / n) + 1), abs=0.3)


def test_a_slab_with_no_start():
    data = drained_data()
    assert_least_squares(
        drained_fit(), lambda *p: drained(data["time"], data["x"], *p) - data["c"], {"D": 1, "k": 1}
    )


def test_the_mesh_is_refined_for_a_steep_front_and_again_for_its_forecast():
    data = grid(time=np.linspace(0.5, 3, 26), x=[1.0, 2.0])
    data["c"] = noisy(front(data["time"], data["x"], 0.01, 1))
    results = qp.QLPSpline(COLUMN, data, domain=(0, None), initial={"c": 0}).fit()
    assert_least_squares(
        results, lambda *p: front(data["time"], data["x"], *p) - data["c"], {"D": 0.01, "v": 1}
    )
    assert "elements of degree 6, halving moves the estimates by" in " ".join(str(results.summary()).split())
    places = np.linspace(6, 9, 13)
    ahead = results.get_forecast([7.5], at={"x": places})
    np.testing.assert_allclose(ahead.predicted_mean["c"], front(7.5, places, *results.params), atol=3e-3)
    np.testing.assert_allclose(results.forecast([7.5], at={"x": places}), ahead.predicted_mean)
    slopes = optimize.approx_fprime(results.params, lambda p: front(7.5, places, *p), 1e-7)
    errors = np.sqrt(np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T))
    np.testing.assert_allclose(ahead.se_mean["c"], errors, atol=0.03 * errors.max())


def test_a_pulse_of_unknown_length_at_the_boundary():
    boundary = {"x=0": "c = t < length", "x=10": "dx(c) = 0"}
    pde, times = qp.PDE(COLUMN.equations, space=COLUMN.space, boundary=boundary), np.linspace(0.3, 6, 30)

    def pulse(D, v, length):
        return front(times, 2, D, v) - front(np.maximum(times - length, 1e-9), 2, D, v)

    data = {"time": times, "out": noisy(pulse(0.1, 1, 1.4))}
    results = qp.QLPSpline(pde, data, domain=(0, None), initial={"c": 0}, observe={"out": "at(c, 2)"})
    start = {"D": 0.2, "v": 1.3, "length": 1}
    assert_least_squares(results.fit(start), lambda *p: pulse(*p) - data["out"], start)


@pytest.mark.parametrize(("geometry", "volume"), [("sphere", 4 * np.pi / 3), ("cylinder", np.pi)])
def test_release_from_a_bead_or_a_rod_with_a_row_at_the_start(geometry, volume):
    roots, times = (
        np.pi * np.arange(1, 2001) if geometry == "sphere" else special.jn_zeros(0, 2000),
        np.linspace(0, 1, 12) ** 2,
    )

    def left(D, load):
        shares = (6 if geometry == "sphere" else 4) * np.exp(-np.outer(times, roots**2) * D) @ roots**-2.0
        return load * volume * np.where(times > 0, shares, 1.0)

    pde = qp.PDE({"c": "D*laplace(c)"}, space={"r": (0, 1)}, geometry=geometry, boundary={"r=1": "c = 0"})
    data = {"time": times, "left": noisy(left(0.2, 3), 0.05)}
    results = qp.QLPSpline(pde, data, initial={"c": "load"}, observe={"left": "integral(c)"}).fit()
    assert_least_squares(results, lambda *p: left(*p) - data["left"], {"D": 0.2, "load": 3})


def test_totals_of_the_flux_through_an_end():
    pde = qp.PDE({"c": "D*dxx(c)"}, space={"x": (0, 1)}, boundary={"x=0": "c = 1", "x=1": "c = 0"})
    times, n = np.linspace(0.25, 3, 12), np.arange(1, 200)

    def passed(D, times=times):
        waves = 2 / np.pi**2 * np.exp(-D * np.outer(times, (np.pi * n) ** 2)) @ ((-1.0) ** n / n**2)
        return np.diff(D * times - 1 / 6 - waves, prepend=0)

    data, observe = {"time": times, "out": noisy(passed(0.2), 0.001)}, {"out": "at(total(-D*dx(c)), 1)"}
    results = qp.QLPSpline(pde, data, domain=(0, None), initial={"c": 0}, observe=observe).fit()
    assert_least_squares(results, lambda D: passed(D) - data["out"], {"D": 0.2})
    ahead = results.get_forecast([3.25, 3.5], at={"x": [0.5]}).predicted_mean["out"]
    np.testing.assert_allclose(ahead, passed(results.params["D"], np.array([3, 3.25, 3.5]))[1:], rtol=2e-3)


def test_a_rectangle():
    pde = qp.PDE({"u": "Dx*dxx(u) + Dy*dyy(u)"}, space={"x": (0, 1), "y": (0, 2)})
    rng = np.random.default_rng(0)
    t, x, y = rng.choice([0.2, 0.5, 1], 60), rng.random(60), 2 * rng.random(60)

    def waves(Dx, Dy):
        return np.cos(np.pi * x) * np.exp(-Dx * np.pi**2 * t) + np.cos(np.pi * y) * np.exp(-Dy * np.pi**2 * t)

    data = {"time": t, "x": x, "y": y, "u": noisy(waves(0.1, 0.3))}
    results = qp.QLPSpline(pde, data, domain=(0, None), initial={"u": "cos(pi*x) + cos(pi*y)"}).fit(
        [0.15, 0.2]
    )
    assert_least_squares(results, lambda *p: waves(*p) - data["u"], {"Dx": 0.1, "Dy": 0.3})
    assert results.predict([1], at={"x": [0, 1], "y": [2]}).index.tolist() == [(1, 0, 2), (1, 1, 2)]
    assert sum(bool(axes.get_title(loc="left")) for axes in results.plot().axes) == 3


def test_groups_with_their_own_parameters_and_starts():
    data = pd.concat(
        [
            drained_data(k, D).assign(run=k, level=k + 1, c=lambda d, k=k: d["c"] * (k + 1))
            for k, D in enumerate([0.3, 0.1])
        ]
    )
    results = qp.QLPSpline(
        SLAB, data, domain=(0, None), initial={"c": "level"}, group="run", varying=["D"]
    ).fit()

    def residuals(first, second, k):
        return (
            data["level"] * drained(data["time"], data["x"], np.where(data["run"], second, first), k)
            - data["c"]
        )

    assert_least_squares(results, residuals, {"D[0]": 1, "D[1]": 1, "k": 1})
    assert results.initial.loc[(1, 0.5), "c"] == 2
    assert results.predict([1.0], at={"x": [0.5]}).index.names == ["run", "time", "x"]


def test_counts_with_a_prior():
    data = grid(time=[0.05, 0.2, 0.5, 1, 2], x=np.linspace(0.1, 1, 8))
    data["n"] = np.random.default_rng(0).poisson(30 * drained(data["time"], data["x"], 0.3, 0.5))
    options = {"observe": {"n": "30*c"}, "family": "poisson", "priors": {"k": "normal(0.4, 0.1)"}}
    results = qp.QLPSpline(SLAB, data, **START, **options).fit()

    def cost(p):
        means = 30 * drained(data["time"], data["x"], *p)
        return -stats.poisson.logpmf(data["n"], means).sum() - stats.norm.logpdf(p[1], 0.4, 0.1)

    best = optimize.minimize(cost, [0.3, 0.5], method="Nelder-Mead", options={"xatol": 1e-6}).x
    np.testing.assert_allclose((results.params - best) / results.bse, 0, atol=0.05)


def test_profiles_and_the_likelihood():
    results, data = drained_fit(), drained_data()

    def squares(D):
        return (
            2
            * optimize.least_squares(lambda k: drained(data["time"], data["x"], D, k) - data["c"], [0.5]).cost
        )

    least = squares(results.params["D"])
    for limit in results.profile("D").interval:
        assert (squares(limit) / least - 1) * 38 == pytest.approx(stats.f.ppf(0.95, 1, 38), rel=0.03)
    expected = -20 * (np.log(2 * np.pi * squares(0.29) / 40) + 1)
    assert results.model.loglike({"D": 0.29}) == pytest.approx(expected, abs=0.25)
    ssr = ((drained(data["time"], data["x"], 0.02, 0.5) - data["c"]) ** 2).sum()
    assert results.model.loglike([0.02, 0.5]) == pytest.approx(
        -20 * (np.log(2 * np.pi * ssr / 40) + 1), abs=0.25
    )
    assert results.model.loglike([-1, 0.5]) == -np.inf


def test_the_posterior_is_that_on_a_grid(tmp_path):
    data, values = drained_data(), np.linspace(0.27, 0.33, 301)
    results = qp.QLPSpline(SLAB, data, **START, fixed={"k": 0.5}, noise=0.01).fit()
    with warnings.catch_warnings(action="ignore"):
        posterior = results.sample(400, seed=1, progress=False)
    costs = np.array([((drained(data["time"], data["x"], D, 0.5) - data["c"]) ** 2).sum() for D in values])
    weights = special.softmax(-costs / 2e-4)
    mean, sd = weights @ values, np.sqrt(weights @ values**2 - (weights @ values) ** 2)
    assert posterior.draws["D"].mean() == pytest.approx(mean, abs=0.2 * sd)
    assert posterior.draws["D"].std() == pytest.approx(sd, rel=0.15)
    posterior.save(tmp_path / "posterior.json")
    band = qp.load(tmp_path / "posterior.json").get_prediction([1, 3], at={"x": [0.5]})
    np.testing.assert_allclose(band.predicted_mean["c"], drained([1, 3], [0.5, 0.5], mean, 0.5), rtol=0.01)


def test_random_parameters_are_those_of_the_first_mode_alone():
    pde = qp.PDE({"c": "D*dxx(c)"}, space={"x": (0, np.pi)}, boundary={"x=0": "c = 0", "x=3.14159": "c = 0"})
    data, rates = grid(run=range(6), time=[0.5, 1, 2]), np.random.default_rng(0).lognormal(-0.5, 0.3, 6)
    data["y"] = noisy(np.exp(-rates[data["run"]] * data["time"]), 0.02)
    options = {"domain": (0, None), "group": "run", "random": ["D"]}
    ours = qp.QLPSpline(pde, data, initial={"c": "sin(x)"}, observe={"y": "at(c, pi/2)"}, **options).fit()
    theirs = qp.QLPSpline(qp.ODE({"y": "-D*y"}), data, initial={"y": 1}, **options).fit()
    assert ours.converged
    assert ours.llf == pytest.approx(theirs.llf, abs=0.02)
    np.testing.assert_allclose(
        [ours.params["D"], ours.random_sd["D"]], [theirs.params["D"], theirs.random_sd["D"]], rtol=3e-3
    )


@pytest.mark.parametrize(
    ("equation", "initial", "truth", "at"),
    [
        ("dx(f(x)*dx(c))", "0", lambda x: 0.1 * np.exp(np.sin(3 * x)), np.linspace(0.1, 0.8, 8)),
        ("dx(f(c)*dx(c))", "0", lambda c: 0.05 + 0.3 * c**2, np.linspace(0.1, 0.9, 8)),
        ("0.02*dxx(c)", "f(x)", lambda x: 1 + np.sin(5 * x) ** 2, np.linspace(0.1, 0.9, 8)),
    ],
)
def test_an_unknown_function_of_the_place_or_the_state(equation, initial, truth, at):
    pde = qp.PDE({"c": equation}, space={"x": (0, 1)}, boundary={"x=0": "c = 1"}, inputs=["f"])
    data = pde.simulate(
        [0, 0.2, 0.5, 1, 2], {"c": initial}, {}, {"f": truth}, at={"x": np.linspace(0.05, 1, 20)}
    )
    data = data.iloc[20:].assign(c=lambda frame: noisy(frame["c"], 0.005)).reset_index()
    model = qp.QLPSpline(
        pde, data, domain=(0, None), initial={"c": initial}, inputs={"f": qp.Smooth(positive=True)}
    )
    results = model.fit()
    band = results.smooth("f", at)
    assert results.converged
    assert band.index.name == ("c" if "f(c)" in equation else "x")
    assert (np.abs(band["estimate"] - truth(at)) < 3.5 * band["se"]).all()
    assert (band["se"] < 0.15 * truth(at)).all()


def test_data_without_noise_converge():
    data = drained_data().assign(c=lambda frame: drained(frame["time"], frame["x"], 0.3, 0.5))
    with warnings.catch_warnings(action="ignore"):
        results = qp.QLPSpline(SLAB, data, **START).fit()
    assert results.converged
    np.testing.assert_allclose(results.params, [0.3, 0.5], rtol=1e-4)


@pytest.mark.parametrize(("length", "duration", "level"), [(1e-6, 1e3, 1e-9), (1e4, 1e-3, 1e8)])
def test_units_and_the_order_of_the_rows_do_not_matter(length, duration, level):
    pde = qp.PDE(SLAB.equations, space={"x": (0, length)}, boundary={"x=0": "c = 0"})
    data = (drained_data() * [duration, length, level]).sample(frac=1, random_state=0)
    results = qp.QLPSpline(pde, data, domain=(0, None), initial={"c": level}).fit()
    np.testing.assert_allclose(
        results.params * [duration / length**2, duration], drained_fit().params, rtol=1e-3
    )


def test_what_the_user_sees_has_no_nodes():
    results = drained_fit()
    assert list(results.predict()) == list(results.initial) == list(results.compliance.index) == ["c"]
    np.testing.assert_allclose(results.predict()["c"], results.fittedvalues["c"])
    assert results.predict([1], at={"x": [0]})["c"].item() == pytest.approx(0, abs=1e-15)
    assert list(results.history["compliance"]) == ["c"]
    assert results.get_prediction([1, 2]).summary_frame().index.names == ["variable", "time", "x"]
    assert results.simulate(seed=0).shape == (40, 1)
    assert len(results.plot().axes) == 4
    assert len(results.plot_diagnostics().axes) == 2
    np.testing.assert_allclose(results.bootstrap(20, seed=0, progress=False).bse, results.bse, rtol=0.5)


def test_definitions_are_read_at_a_place_unless_they_have_a_second_derivative():
    define = {"flux": "-D*dx(c)", "spreading": "-dx(flux)", "amount": "integral(c)"}
    pde = qp.PDE({"c": "spreading - k*c"}, space=SLAB.space, boundary=SLAB.boundary, define=define)
    results = qp.QLPSpline(pde, drained_data(), **START).fit()
    found, (D, k) = results.predict([1], at={"x": [0]}).iloc[0], results.params
    decays = np.exp(-D * K**2 - k)
    assert list(found.index) == ["c", "flux", "amount"]
    np.testing.assert_allclose(found[1:], [-2 * D * decays.sum(), 2 * decays @ K**-2], rtol=1e-3)
    assert not results.notes


def test_a_fit_is_saved_with_its_mesh(tmp_path):
    results = drained_fit()
    results.save(path := tmp_path / "fit.json")
    for again in (qp.load(path), qp.load(path, ode=SLAB), pickle.loads(pickle.dumps(results))):
        assert repr(again.model.ode) == repr(SLAB)
        assert str(again.summary()) == str(results.summary())
        pd.testing.assert_frame_equal(
            again.get_forecast([1, 3]).summary_frame(), results.get_forecast([1, 3]).summary_frame()
        )
    with pytest.raises(qp.InputError, match="not the PDE of the saved fit"):
        qp.load(path, ode=qp.PDE(SLAB.equations, space=SLAB.space))
    document = json.loads(path.read_text())
    document["fit"]["mesh"]["edges"]["x"][1] = 2.0
    path.write_text(json.dumps(document | {"sha256": checksum(document)}))
    with pytest.raises(qp.InputError, match="damaged: the mesh"):
        qp.load(path)
