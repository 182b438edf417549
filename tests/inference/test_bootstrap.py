import numpy as np
import pandas as pd
import pytest

import qlpspline as qp
from qlpspline.inference import bootstrap


@pytest.mark.parametrize(("which", "kind"), [("doses", "parametric"), ("infusion", "residual")])
def test_spread_matches_least_squares_theory(cases, which, kind):
    case = cases(which)
    run = case.results.bootstrap(200, kind=kind, seed=0, progress=False)
    assert run.n_failed == 0
    # Three Monte Carlo errors of a standard deviation from 200 draws.
    np.testing.assert_allclose(run.bse, np.sqrt(np.diag(case.cov)), rtol=0.15)
    assert (np.abs(run.conf_int() - case.results.conf_int()).max(axis=1) < 0.7 * case.results.bse).all()


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_refit_is_the_fit_of_the_simulated_data(decay, method):
    settings = {"compliance": 1e4, "method": method}
    results = decay({"x": "-k*x"}, knots=20).fit(**settings)

    def from_scratch(rng):
        values = results.fittedvalues["x"] + results.sigma["x"] * rng.standard_normal(25)
        data = {"time": np.linspace(0, 6, 25), "x": values}
        return qp.QLPSpline(results.model.ode, data, knots=20).fit(**settings).params

    expected = qp.replicate(from_scratch, 3, seed=5).table
    np.testing.assert_allclose(results.bootstrap(3, seed=5).params, expected, atol=0.02 * results.bse["k"])


def test_workers_do_not_change_the_result(cases):
    one, two = (cases("doses").results.bootstrap(4, seed=1, n_jobs=jobs, progress=False) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.params, two.params, check_exact=True)


def test_failed_refits_are_counted(cases, monkeypatch):
    refit, fails = bootstrap.try_refit, iter([False, True, False, True])
    monkeypatch.setattr(bootstrap, "try_refit", lambda *given: None if next(fails) else refit(*given))
    with pytest.warns(qp.QLPSplineWarning, match="2 of 4"):
        run = cases("logistic").results.bootstrap(4, seed=0)
    assert run.n_failed == 2
    assert run.params["r"].isna().tolist() == [False, True, False, True]


def test_unidentifiable_parameters_get_no_small_errors(decay):
    with pytest.warns(qp.QLPSplineWarning, match="Not identifiable"):
        run = decay({"x": "-a*b*x"}).fit().bootstrap(3, seed=0)
    assert np.isinf(run.bse).all()
    assert np.isinf(run.conf_int()).all(axis=None)


def test_refuses_an_unfinished_fit_and_an_unknown_kind(cases, lynx_hare):
    with pytest.raises(qp.InputError, match="Did you mean 'residual'"):
        cases("logistic").results.bootstrap(kind="residuals")
    with pytest.warns(qp.ConvergenceWarning):
        unfinished = lynx_hare(knots=30).fit(method="paper", maxiter=1)
    with pytest.raises(qp.InputError, match="converged"):
        unfinished.bootstrap(5)
