"""Bad arguments name their cause; awkward but clear ones give the fit of clean ones."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import qlpspline as qp

ODE = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
DATA = qp.datasets.lynx_hare()


def model(data=DATA, **options):
    return qp.QLPSpline(ODE, data, time="year", **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"initial": {"hares": 3}}, "Did you mean 'hare'"),
        ({"initial": {"hare": np.nan}}, "finite"),
        ({"initial": [30, 4]}, "mapping"),
        ({"initial": {"hare": "2*lynx"}}, "uses the state 'lynx'"),
        ({"initial": {"hare": "t"}}, "uses t"),
        ({"initial": {"hare": -1}, "positive": ["hare"]}, "below zero"),
        ({"bounds": {"beta": (1, 0)}}, "low below high"),
        ({"bounds": {"beta": 0}}, r"\(low, high\)"),
        ({"bounds": {"Beta": (0, 1)}}, "Did you mean 'beta'"),
        ({"bounds": {"beta": (0, 1)}, "fixed": {"beta": 2}}, "outside its bounds"),
        ({"noise": "seperate"}, "Did you mean 'separate'"),
        ({"noise": 0}, "above zero"),
        ({"noise": {"fox": 1}}, "unknown observed column 'fox'"),
        ({"knots": 10**9}, "1,000,000"),
        ({"knots": 2.5}, "whole number"),
        ({"knots": [5, 10]}, "outside the domain"),
        ({"degree": 0}, "from 1 to 12"),
        ({"varying": ["beta"]}, "needs group"),
        ({"positive": ["fox"]}, "unknown state"),
        ({"observe": {"hare": "rho*Hare"}}, "none of the states"),
        ({"conditions": [("hare", 1900, 30)]}, "Give a Condition"),
        ({"conditions": [qp.Condition("hare", 0, 30)]}, "outside the domain"),
        ({"conditions": [qp.Condition("hare", 1905, 1), qp.Condition("hare", 1905, 2)]}, "contradicts"),
        ({"conditions": [qp.Condition("hare", 1900, 1)], "initial": {"hare": 30}}, "contradicts"),
        ({"data": DATA.iloc[:3]}, "Too few observations: 6"),
    ],
)
def test_the_model_refuses(options, words):
    with pytest.raises((qp.InputError, qp.InputTypeError), match=words):
        model(**options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start_params": [1, 2]}, "has 2 values, and the model estimates 4"),
        ({"start_params": {"bta": 1}}, "Did you mean 'beta'"),
        ({"start_params": {"beta": np.inf}}, "finite"),
        ({"start_params": "beta"}, "must map"),
        ({"method": "newton"}, "auto, paper"),
        ({"compliance": -1}, "above zero"),
        ({"compliance": {"hare": 1}}, "no value for 'lynx'"),
        ({"compliance": {"hare": "aic", "lynx": "bic"}}, "one rule"),
        ({"cov_type": "robust"}, "sandwich"),
        ({"start_compliance": 1}, 'need method="paper"'),
        ({"method": "paper", "start_states": [1, 2]}, "DataFrame"),
        ({"maxiter": 0}, "1 or more"),
        ({"callback": 3}, "must be a function"),
    ],
)
def test_the_fit_refuses(options, words):
    with pytest.raises((qp.InputError, qp.InputTypeError), match=words):
        model().fit(**options)


@pytest.mark.parametrize(
    "start",
    [{}, {"beta": 0.5}, [0.5, 0.02, 1, 0.02], np.zeros(4), pd.Series({"eta": 0.03}), pd.Series([1, 0, 1, 0])],
)
def test_every_form_of_start(start):
    np.testing.assert_allclose(model().fit(start).params, model().fit().params, rtol=1e-3)


def test_untidy_data_give_the_same_bits():
    untidy = DATA.rename(columns={"hare": " Hare"}).astype({"lynx": str, "year": "Int64"})
    untidy = untidy.reindex(range(25)).sample(frac=1, random_state=0)
    results, clean = model(untidy).fit(), model().fit()
    pd.testing.assert_series_equal(results.params, clean.params, check_exact=True)
    pd.testing.assert_frame_equal(results.resid.loc[DATA.index], clean.resid)


def test_dates():
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.year - 1900, "D")
    results = model(DATA.assign(year=dates), time_unit="D").fit()
    np.testing.assert_allclose(results.params, model().fit().params, rtol=1e-4)
    assert results.predict("2020-01-03").index[0] == pd.Timestamp("2020-01-03")


def test_repeated_times_count_as_weights():
    twice, weighted = model(pd.concat([DATA, DATA.iloc[:5]])).fit(), model(weights=1 + (DATA.index < 5)).fit()
    np.testing.assert_allclose(twice.params, weighted.params, rtol=1e-3)


def test_a_repeated_condition_changes_nothing():
    same = model(initial={"hare": 30}, conditions=[qp.Condition("hare", 1900, 30)] * 2).fit()
    pd.testing.assert_series_equal(same.params, model(initial={"hare": 30}).fit().params)


@pytest.mark.parametrize("initial", [None, {"hare": 30, "lynx": 4}])
@pytest.mark.parametrize("options", [{}, {"compliance": 10}, {"method": "paper"}])
def test_a_model_with_no_free_parameter(options, initial):
    values = {"beta": 0.55, "zeta": 0.028, "delta": 0.84, "eta": 0.0265}
    results = model(fixed=values, initial=initial).fit(**options)
    assert results.converged
    assert results.params.empty
    if not options:
        np.testing.assert_allclose(
            results.predict(), ODE.simulate(DATA.year, results.initial, values), rtol=2e-3
        )


def test_importing_the_package_loads_nothing_heavy():
    code = (
        "import sys, qlpspline; print({'pandas', 'scipy', 'sympy', 'matplotlib', 'rpy2'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_a_function_in_the_argument_order_of_odeint():
    with pytest.raises(qp.InputError, match="time first"):
        qp.ODE.from_function(lambda y, t, p: [-p[0] * y[0]], states=["hare"], params=["k"])
