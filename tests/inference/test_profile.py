import numpy as np
import pytest

import qlpspline as qp
from qlpspline.inference import profile as profiling


def test_limits_are_where_f_reaches_its_quantile(case):
    for k, limits in enumerate(case.results.conf_int(method="profile").to_numpy()):
        assert limits[0] < case.best[k] < limits[1]
        roots = [case.f_statistic(k, limit) ** 0.5 for limit in limits]
        np.testing.assert_allclose(roots, case.quantile, rtol=3e-3)


def test_whole_profile_matches_the_closed_form(cases):
    case = cases("logistic")
    profile = case.results.profile("r")
    expected = [max(case.f_statistic(0, value), 0) ** 0.5 for value in profile.statistic.index]
    np.testing.assert_allclose(profile.statistic.abs(), expected, atol=0.01)
    assert profile.statistic.is_monotonic_increasing
    np.testing.assert_array_equal(profile.params["r"], profile.params.index)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_finite_compliance_matches_fits_with_the_parameter_fixed(decay, method):
    options, settings = {"noise": 0.1, "knots": 24}, {"compliance": 300, "method": method}
    results = decay({"x": "-k*x"}, **options).fit(**settings)
    for limit in results.profile("k").interval:
        held = decay({"x": "-k*x"}, fixed={"k": limit}, **options).fit(**settings)
        assert (held.ssr - results.ssr) / 0.1**2 == pytest.approx(1.96**2, rel=0.01)


def test_open_where_the_data_set_no_limit():
    """The rise is over by the first measurement, so any faster one fits as well."""
    times = np.arange(1.0, 11.0)
    values = 1 - np.exp(-3.5 * times) + 0.03 * np.array([0, 1, -1, 0.5, -0.5, 1, -1, 0, 1, -1])
    ode = qp.ODE({"x": "k*(1 - x)"})
    results = qp.QLPSpline(ode, {"time": times, "x": values}, domain=(0, 10), initial={"x": 0}).fit()
    low, high = results.profile("k").interval
    assert 2 < low < 3.5
    assert high == np.inf


def test_stops_at_a_bound(decay):
    free = decay({"x": "-k*x"}).fit()
    bound = free.params["k"] + 0.5 * free.bse["k"]
    limits = decay({"x": "-k*x"}, bounds={"k": (None, bound)}).fit().conf_int(method="profile").loc["k"]
    assert limits[1] == bound
    assert limits[0] == pytest.approx(free.profile("k").interval[0], rel=1e-3)


def test_unidentifiable_parameter_has_no_limits(decay):
    with pytest.warns(qp.QLPSplineWarning, match="Not identifiable"):
        results = decay({"x": "-(a + b)*x"}).fit()
    profile = results.profile("a")
    assert (profile.interval, profile.n_failed) == ((-np.inf, np.inf), 0)


def test_failed_refits_are_counted_and_leave_the_limit_unknown(cases, monkeypatch):
    results, refit = cases("logistic").results, profiling.try_refit
    edge = results.params["r"] + results.bse["r"]
    monkeypatch.setattr(
        profiling,
        "try_refit",
        lambda start, problem: None if problem.low[0] > edge else refit(start, problem),
    )
    with pytest.warns(qp.QLPSplineWarning, match="refits did not converge"):
        profile = results.profile("r")
    assert profile.n_failed > 0
    assert np.isfinite(profile.interval[0])
    assert np.isnan(profile.interval[1])


def test_bad_arguments_are_named(cases):
    results = cases("doses").results
    with pytest.raises(qp.InputError, match=r"Did you mean 'ke\["):
        results.profile("ke[d]")
    with pytest.raises(qp.InputError, match="'F' is fixed"):
        results.profile("F")
    with pytest.raises(qp.InputError, match="Did you mean 'profile'"):
        results.conf_int(method="profil")
