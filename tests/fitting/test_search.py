"""Several starts: what is found, what is listed, and what is said of it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import qlpspline as qp
from benchmarks.networks import all_networks
from qlpspline.fitting import progress
from tests.fitting.systems import SYSTEMS

pytestmark = pytest.mark.filterwarnings("ignore::qlpspline.QLPSplineWarning")
FORCED = qp.ODE({"x": "v", "v": "-k*x - c*v + A*sin(w*t)"})
NETWORKS = {network.name: network for network in all_networks()}


def forced(times, w, seed=0):
    truth = {"k": 2.0, "c": 0.3, "A": 1.5, "w": w}
    exact = FORCED.simulate(times, {"x": 1, "v": 0}, truth)["x"].to_numpy()
    data = {"time": times, "x": exact + np.random.default_rng(seed).normal(0, 0.05, len(times))}
    return qp.QLPSpline(FORCED, data, initial={"x": 1, "v": 0})


def wave():
    """The frequency is the root of a parameter, where the search does not look for one."""
    times = np.sort(np.random.default_rng(0).uniform(0, 20, 12))
    data = {"time": times, "x": np.cos(2 * times) + np.random.default_rng(1).normal(0, 0.05, 12)}
    return qp.QLPSpline(qp.ODE({"x": "v", "v": "-k*x"}), data, domain=(0, None), initial={"x": 1, "v": 0})


@pytest.mark.parametrize("name", NETWORKS)
def test_a_sloppy_network_is_fitted_as_well_as_from_the_truth(name):
    network = NETWORKS[name]

    def misfit(z):
        return np.ravel(network.solution(dict(zip(network.truth, np.exp(z), strict=True))) - network.logs)

    # A step that gains under 0.1% of the sum of squares is far within the margin below.
    z = least_squares(
        misfit, np.log(list(network.truth.values())), bounds=(-9, 9), ftol=1e-3, diff_step=1e-5
    ).x
    results = network.model().fit(network.start(0))
    assert results.converged
    assert results.llf == pytest.approx(network.llf(results.params.to_dict()), abs=0.1)
    assert results.llf > network.llf(dict(zip(network.truth, np.exp(z), strict=True))) - 0.5


def test_each_start_is_listed_with_its_own_likelihood():
    model = wave()
    results = model.fit({"k": 1.0}, n_starts=6)
    table = results.starts
    assert list(table.columns) == ["llf", "converged", "k"]
    assert sorted(table.index) == list(range(6))
    assert table.llf.is_monotonic_decreasing
    assert table.llf.nunique() > 1
    assert (table.llf.iloc[0], table.k.iloc[0]) == pytest.approx((results.llf, results.params["k"]))
    assert table.k[0] == pytest.approx(model.fit({"k": 1.0}, n_starts=1).params["k"], rel=1e-3)
    data = results.fittedvalues + results.resid
    for llf, _, k in table[table.converged].itertuples(index=False):
        variance = np.mean((data.x - np.cos(np.emath.sqrt(k) * results.predict().index.to_numpy()).real) ** 2)
        assert llf == pytest.approx(-6 * (np.log(2 * np.pi * variance) + 1), abs=0.05)


def test_the_answer_and_the_callbacks_do_not_depend_on_the_processes():
    model, found = wave(), []
    for n_jobs in (1, 2):
        seen = []
        results = model.fit({"k": 1.0}, n_starts=7, n_jobs=n_jobs, callback=seen.append)
        found.append((results, [(iteration.number, iteration.ssr) for iteration in seen]))
    pd.testing.assert_frame_equal(found[0][0].starts, found[1][0].starts, check_exact=True)
    assert str(found[0][0].summary()) == str(found[1][0].summary())
    assert found[0][1] == found[1][1]
    assert model.fit(n_jobs=2).starts.equals(model.fit().starts)


def test_a_best_optimum_that_was_found_once_gets_a_warning():
    with pytest.warns(qp.QLPSplineWarning, match="reached from only one of 2 starts"):
        results = wave().fit({"k": 4.0}, n_starts=2)
    assert results.params["k"] == pytest.approx(4, rel=0.01)
    assert results.starts.llf.iloc[1] < results.llf - 1


def test_starts_that_agree_give_no_note():
    system = SYSTEMS["logarithm"]
    results = system.model(system.data()).fit(n_starts=5)
    assert (results.starts.llf > results.llf - 0.1).sum() > 1
    assert not results.notes


def test_the_starts_are_saved(tmp_path):
    results = wave().fit({"k": 1.0}, n_starts=4)
    results.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(qp.load(tmp_path / "fit.json").starts, results.starts, check_exact=True)


def test_the_papers_method_has_one_start():
    model = qp.QLPSpline(qp.ODE({"x": "-k*x"}), {"time": range(8), "x": [9, 6, 4.2, 2.6, 1.8, 1.3, 0.7, 0.5]})
    results = model.fit(method="paper")
    assert results.starts.to_numpy().tolist() == [[results.llf, results.converged, results.params["k"]]]
    with pytest.raises(qp.InputError, match="one start"):
        model.fit(method="paper", n_starts=2)


@pytest.mark.parametrize("given", [{"n_starts": 0}, {"n_starts": 2.5}, {"n_jobs": 0}, {"n_jobs": "all"}])
def test_a_bad_count_is_refused(given):
    with pytest.raises((qp.InputError, qp.InputTypeError), match=next(iter(given))):
        wave().fit(**given)


@pytest.mark.parametrize("start", [None, {"k": 1.0, "c": 1.0, "A": 1.0, "w": 1.0}])
def test_an_unknown_frequency_is_found_in_ample_data(start):
    results = forced(np.linspace(0, 30, 120), 3.1).fit(start)
    assert abs(results.params["w"]) == pytest.approx(3.1, abs=0.02)
    assert not any("So few data" in note for note in results.notes)


@pytest.mark.parametrize("w", [0.9, 2.6])
def test_an_unknown_frequency_in_few_data_is_not_taken_for_certain(w):
    times = np.append(0, np.sort(np.random.default_rng(2).uniform(0, 20, 14)))
    results = forced(times, w).fit({"k": 1.0, "c": 0.5, "A": 1.0, "w": 1.5})
    assert abs(results.params["w"]) == pytest.approx(w, abs=0.1)
    assert any("may" in note and "n_starts" in note for note in results.notes)


def test_rates_that_can_change_places_are_named():
    """The dose is unknown, so absorption and elimination fit as well the other way round."""
    ode, times = qp.ODE({"gut": "-ka*gut", "c": "ka*gut - ke*c"}), np.linspace(0.5, 12, 14)
    values = ode.simulate([0, *times], {"gut": 10, "c": 0}, {"ka": 1.0, "ke": 0.25})["c"].to_numpy()[1:]
    data = {"time": times, "c": values + np.random.default_rng(0).normal(0, 0.1, 14)}
    model = qp.QLPSpline(ode, data, domain=(0, None), initial={"c": 0})
    results = model.fit({"ka": 1.0, "ke": 0.25}, n_starts=8)
    assert results.params["ka"] > results.params["ke"]
    assert any(
        note.startswith("Other estimates fit the data equally well: ka = 0.2") for note in results.notes
    )


def test_a_long_search_shows_progress_and_a_short_one_none(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", np.inf)
    wave().fit(n_starts=2)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "DELAY", 0.0)
    wave().fit(n_starts=2)
    assert "of 2 starts done" in capsys.readouterr().err
    monkeypatch.setattr(progress, "_REFRESH", 0.0)
    best = wave().fit(n_starts=2).llf
    assert f"best log-likelihood {best:.2f}" in capsys.readouterr().err


@pytest.mark.parametrize("maxiter", [1, 2, 3, 5])
def test_an_unfinished_fit_takes_sigma_from_its_residuals(maxiter):
    system = SYSTEMS["FitzHugh-Nagumo"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = system.model(system.data()).fit(maxiter=maxiter, n_starts=1)
    assert results.sigma.iloc[0] == pytest.approx(np.sqrt(results.ssr / results.df_resid), rel=0.1)
    assert results.sigma.iloc[0] > 0.45
