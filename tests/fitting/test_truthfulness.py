"""A fit says when it cannot be trusted, and stays quiet when it can."""

import warnings

import numpy as np
import pytest

import qlpspline as qp
from tests.fitting.systems import SYSTEMS
from tests.oracle import assert_matches, solve_least_squares

LOTKA_VOLTERRA = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
TIMES = np.linspace(0, 6, 25)
NOISE = np.random.default_rng(4).standard_normal(25)
DECAY = {"time": TIMES, "x": 5 * np.exp(-0.4 * TIMES) + 0.1 * NOISE}


REMARKS = ("The data contradict", "Another optimum is only", "The system is chaotic", "The residuals drift")


def lynx_hare(**options):
    return qp.QLPSpline(LOTKA_VOLTERRA, qp.datasets.lynx_hare(), time="year", **options)


def fit_with_note(model, words, category=qp.QLPSplineWarning, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(**options)
    assert [str(warning.message) for warning in caught] == [
        n for n in results.notes if not n.startswith(REMARKS)
    ]
    assert any(words in str(w.message) and w.category is category for w in caught), results.notes
    assert all(warning.filename == __file__ for warning in caught)
    return results


@pytest.mark.filterwarnings("error")
def test_lynx_hare_needs_no_tuning_and_no_warning():
    results = lynx_hare().fit()
    assert results.converged
    np.testing.assert_allclose(results.params, [0.481, 0.0248, 0.926, 0.0275], rtol=2e-3)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_too_few_iterations(method):
    results = fit_with_note(lynx_hare(), "still moving", qp.ConvergenceWarning, method=method, maxiter=2)
    assert not results.converged
    assert results.n_iter == 2


@pytest.mark.parametrize("options", [{"compliance": 1e3}, {"compliance": 1e3, "method": "paper"}])
def test_knots_too_coarse_for_the_compliance(options):
    results = fit_with_note(lynx_hare(knots=40), "too coarse", qp.ConvergenceWarning, **options)
    assert not results.converged


def test_knots_too_coarse_for_the_ode():
    assert not fit_with_note(lynx_hare(knots=8), "too coarse", qp.ConvergenceWarning).converged


def test_an_estimate_on_a_bound_is_the_constrained_optimum():
    results = fit_with_note(lynx_hare(bounds={"beta": (None, 0.4)}), "On a bound: beta = 0.4")
    pinned = lynx_hare(fixed={"beta": 0.4}).fit()
    assert results.converged
    assert results.params["beta"] == 0.4
    assert list(pinned.params.index) == ["zeta", "delta", "eta"]
    np.testing.assert_allclose(results.params.iloc[1:], pinned.params, rtol=1e-3)


@pytest.mark.parametrize("rate", ["a*b", "a + b", "a/b", "exp(a)*b", "a + 0*b"])
def test_parameters_that_are_not_identifiable_are_named(rate):
    model = qp.QLPSpline(qp.ODE({"x": f"c - ({rate})*x"}), DECAY)
    results = fit_with_note(model, "Not identifiable: b." if "0*b" in rate else "Not identifiable: a, b.")
    plain = qp.QLPSpline(qp.ODE({"x": "c - k*x"}), DECAY).fit()
    assert results.bse["b"] == np.inf
    assert results.bse["c"] == pytest.approx(plain.bse["c"], rel=0.04)
    assert results.initial_bse["x"] == pytest.approx(plain.initial_bse["x"], rel=0.04)


def test_the_scale_of_a_hidden_state_is_not_identifiable():
    data = qp.datasets.lynx_hare().drop(columns="lynx")
    results = fit_with_note(qp.QLPSpline(LOTKA_VOLTERRA, data, time="year"), "Not identifiable: zeta.")
    assert np.isinf(results.initial_bse).tolist() == [False, True]
    assert (results.predict() > 0).all(axis=None), "of two mirror images, the positive one"


def test_a_free_scale_of_observation_is_not_identifiable():
    model = qp.QLPSpline(qp.ODE({"z": "-k*z"}), DECAY, observe={"x": "rho*z"})
    assert np.isinf(fit_with_note(model, "Not identifiable: rho.").bse).tolist() == [False, True]


@pytest.mark.parametrize("compliance", ["schall", 1e4])
def test_a_state_that_affects_nothing_has_an_arbitrary_level(compliance):
    model = qp.QLPSpline(qp.ODE({"x": "-k*x", "total": "x"}), DECAY)
    results = fit_with_note(model, "initial value of total", compliance=compliance)
    assert results.converged
    assert results.bse["k"] < 0.02


def test_a_parameter_that_runs_to_infinity():
    data = {"time": TIMES, "x": np.exp(0.3 * TIMES + 0.01 * TIMES**2) + 0.02 * NOISE}
    model = qp.QLPSpline(qp.ODE({"x": "r*x*(1 - x/K)"}), data, bounds={"K": (0, None)})
    fit_with_note(model, "Not identifiable: K.")


def test_two_sets_of_estimates_that_fit_alike():
    ode = qp.ODE({"gut": "-ka*gut", "c": "ka*gut/V - ke*c"})
    values = ode.simulate(TIMES, [10, 0], {"ka": 1.5, "V": 2, "ke": 0.4})["c"] + 0.02 * NOISE
    model = qp.QLPSpline(ode, {"time": TIMES, "c": values.to_numpy()}, initial={"gut": 10, "c": 0})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [model.fit({"ka": ka, "V": ka, "ke": ke}) for ka, ke in [(2, 0.3), (0.3, 2)]]
    assert [fit.params["ka"] > fit.params["ke"] for fit in fits] == [True, False]
    assert fits[0].ssr == pytest.approx(fits[1].ssr, rel=1e-3)


def test_pooled_noise_over_very_different_columns():
    data = qp.datasets.lynx_hare()
    fit_with_note(qp.QLPSpline(LOTKA_VOLTERRA, data.assign(lynx=data.lynx / 1e3), time="year"), "is pooled")


def test_a_model_that_misses_the_pattern():
    times = np.linspace(0, 20, 100)
    model = qp.QLPSpline(qp.ODE({"x": "-k*x"}), {"time": times, "x": 3 + np.sin(times)})
    fit_with_note(model, "residuals show a pattern")


def test_conditions_that_no_solution_meets():
    conditions = [qp.Condition("x", 0, 5), qp.Condition("x", 3, 1), qp.Condition("x", 6, 2)]
    model = qp.QLPSpline(qp.ODE({"x": "-k*x"}), DECAY, conditions=conditions)
    assert not fit_with_note(model, "did not converge", qp.ConvergenceWarning).converged


def test_equations_that_are_undefined_everywhere():
    with pytest.raises(qp.InputError, match="undefined"):
        qp.QLPSpline(qp.ODE({"x": "k*log(-1 - x^2)"}), DECAY).fit()


def test_a_pulse_between_the_nodes_is_not_missed():
    ode = qp.ODE({"x": "-k*x + a*exp(-((t - 2.6)/0.03)^2)"})
    values = ode.simulate(TIMES, [5], {"k": 0.4, "a": 30})["x"].to_numpy() + 0.05 * NOISE
    reference = solve_least_squares(
        lambda v: ode.simulate(TIMES, v, v)["x"] - values, {"k": 0.4, "a": 30, "x": 5}
    )
    assert_matches(qp.QLPSpline(ode, {"time": TIMES, "x": values}).fit(), reference)


def test_data_without_noise():
    system = SYSTEMS["FitzHugh-Nagumo"]
    results = system.model(system.solution(system.params).reset_index()).fit()
    assert results.converged
    np.testing.assert_allclose(results.params, list(system.params.values()), rtol=1e-5)


def test_a_jump_at_a_level_is_followed_or_not_called_converged():
    ode = qp.ODE({"x": "-k*x - lag*step(x - 3)"})
    values = ode.simulate(TIMES, [5], {"k": 0.2, "lag": 1.1})["x"].to_numpy() + 0.05 * NOISE
    truth = {"k": 0.2, "lag": 1.1, "x": 5}
    reference = solve_least_squares(lambda v: ode.simulate(TIMES, v, v)["x"] - values, truth)
    assert_matches(qp.QLPSpline(ode, {"time": TIMES, "x": values}).fit(), reference)

    def opaque(t, x, p):
        return [-p[0] * x[0] - (p[1] if float(x[0]) >= 3 else 0.0)]

    ode = qp.ODE.from_function(opaque, states=["x"], params=["k", "lag"])
    model = qp.QLPSpline(ode, {"time": TIMES, "x": values})
    assert not fit_with_note(model, "did not converge", qp.ConvergenceWarning).converged


@pytest.mark.parametrize(
    "equation",
    [
        "-k*x*max(t - lag, 0)",
        "-k*x/(1 + exp((lag - t)/0.1))",
        "-k*(x - lag)*step(x - lag)",
        "-k*x*lag*step(t - lag)",
    ],
)
def test_a_bend_or_a_steep_rise_that_moves_is_fitted(equation):
    ode, truth = qp.ODE({"x": equation}, params=["k", "lag"]), {"k": 0.4, "lag": 1.1, "x": 5}
    values = ode.simulate(TIMES, truth, truth)["x"].to_numpy() + 0.05 * NOISE
    reference = solve_least_squares(lambda v: ode.simulate(TIMES, v, v)["x"] - values, truth)
    assert_matches(qp.QLPSpline(ode, {"time": TIMES, "x": values}).fit(), reference)


@pytest.mark.filterwarnings("error")
def test_an_estimate_of_exactly_zero_is_identifiable():
    results = qp.QLPSpline(qp.ODE({"x": "-k*x"}), {"time": TIMES, "x": np.full(25, 3.0)}, noise=0.1).fit()
    assert results.bse["k"] == pytest.approx(0.1 / 3 / (TIMES.std() * 5), rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_replicates_at_one_time_show_no_pattern():
    data = {"time": np.full(25, 2.0), "x": 2 + 0.1 * NOISE}
    results = qp.QLPSpline(qp.ODE({"x": "-k*x"}), data, domain=(0, None), initial={"x": 5}).fit()
    assert results.params["k"] == pytest.approx(np.log(5 / data["x"].mean()) / 2, rel=1e-4)


def test_a_level_is_refused_where_the_knots_cannot_follow_it():
    ode = qp.ODE({"x": "-k*x*step(x - lag)"})
    with pytest.raises(
        qp.InputError, match="'lag' is an estimated level, which cannot be combined with knots"
    ):
        qp.QLPSpline(ode, DECAY, knots=10).fit()
    assert qp.QLPSpline(ode, DECAY, fixed={"lag": 0.1}).fit().converged


@pytest.mark.parametrize(
    ("equation", "words"),
    [
        ("dose - k*level", "dose is a column"),
        ("Time - k*level", "write t for time"),
        ("Level - k*level", "level is a state"),
        ("e^(-t) - k*level", "write exp"),
    ],
)
def test_a_slip_that_makes_a_parameter(equation, words):
    data = {"time": TIMES, "level": DECAY["x"], "dose": TIMES}
    fit_with_note(qp.QLPSpline(qp.ODE({"level": equation}), data), words)


def test_an_initial_value_imposed_at_the_wrong_time():
    data = {"time": TIMES + 1, "x": 5 - 5 * np.exp(-0.6 * (TIMES + 1)) + 0.1 * NOISE}
    ode = qp.ODE({"x": "k*(top - x)"})
    fit_with_note(qp.QLPSpline(ode, data, initial={"x": 0}), "domain=(start, None)")
    assert not qp.QLPSpline(ode, data, initial={"x": 0}, domain=(0, None)).fit().notes


def test_an_optimum_on_a_plateau_beats_a_worse_one_that_is_well_defined():
    """The data rise sooner than the model can, so the best lag is any that is well before the start."""
    times = np.array([0, 0.4, 0.8, 1, 2, 3.5, 5, 7, 9.5, 12, 24])
    values = 12 * (np.exp(-0.08 * (times + 0.08)) - np.exp(-0.7 * (times + 0.08))) * (times > 0)
    flow = "ka*gut/(1 + exp((lag - t)/0.05))"
    options = {"data": {"time": times, "c": values + 0.1 * NOISE[:11]}, "initial": {"gut": 5, "c": 0}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = qp.QLPSpline(qp.ODE({"gut": f"-{flow}", "c": f"{flow}/V - ke*c"}), **options).fit(
            [2, 0.2, 0.4, 0.08]
        )
        plain = qp.QLPSpline(qp.ODE({"gut": "-ka*gut", "c": "ka*gut/V - ke*c"}), **options).fit()
    assert results.ssr == pytest.approx(plain.ssr, rel=0.01)
