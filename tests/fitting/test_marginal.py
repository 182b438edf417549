"""compliance="ml" against a Kalman filter, and against the default fit where the ODE holds."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import qlpspline as qp
from benchmarks.drifting import DRIFTING
from qlpspline.api.facade import unwrap
from qlpspline.fitting.driver import marginal_likelihood
from qlpspline.fitting.result import Correction
from tests.fitting.systems import SYSTEMS
from tests.kalman import Linear, maximise

RELAXATION, OSCILLATOR = qp.ODE({"x": "k*(m - x)"}), qp.ODE({"x": "v", "v": "-a*x - b*v"})
LYNX_HARE = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})


def relaxation(p):
    return Linear([[-p["k"]]], [p["s"]], [p["x0"]], [[1]], p["sigma"], [p["k"] * p["m"]])


def oscillator(p, seen=((1, 0),)):
    sigma = [p["sigma"], p.get("sigma_v", p["sigma"])][: len(seen)]
    return Linear(
        [[0, 1], [-p["a"], -p["b"]]], [p.get("r", 0), p["s"]], [p["x0"], p["v0"]], seen, np.array(sigma)
    )


RELAXED = {"k": 0.5, "m": 2.0, "x0": 6.0, "s": 0.3, "sigma": 0.15}
SWINGING = {"a": 2.0, "b": 0.2, "x0": 2.0, "v0": 0.5, "s": 0.3, "sigma": 0.1}
TIMES = np.linspace(0, 20, 81)


def drawn(system, times=TIMES, seed=0, columns="x"):
    values = system.simulate(times, np.random.default_rng(seed))[0]
    return pd.DataFrame(values, columns=list(columns)).assign(time=times)


def reference(make, truth, data, known=()):
    times, values = data["time"].to_numpy(), data.drop(columns="time").to_numpy()
    start = {name: value for name, value in truth.items() if name not in known}
    return maximise(lambda p: make(truth | p).filter(times, values)[0], start)


def assert_matches(results, expected):
    names = results.params.index
    assert results.converged
    assert (abs(results.params - expected.params[names]) / expected.bse[names]).max() < 0.02
    np.testing.assert_allclose(results.bse, expected.bse[names], rtol=0.02)
    assert results.llf == pytest.approx(expected.llf, abs=0.01)


@pytest.mark.parametrize("known", [(), ("x0",), ("sigma",)])
def test_a_relaxation(known):
    data = drawn(relaxation(RELAXED))
    options = {"x0": {"initial": {"x": 6.0}}, "sigma": {"noise": 0.15}}[known[0]] if known else {}
    results, expected = (
        qp.QLPSpline(RELAXATION, data, **options).fit(compliance="ml"),
        reference(relaxation, RELAXED, data, known),
    )
    assert_matches(results, expected)
    assert results.process_noise["x"] == pytest.approx(abs(expected.params["s"]), rel=0.01)
    assert results.compliance["x"] == pytest.approx(results.process_noise["x"] ** -2)
    assert results.aic == pytest.approx(-2 * results.llf + 2 * (3 + (known != ("x0",))))
    assert results.notes == ()


@pytest.mark.parametrize("degree", [None, 2])
def test_a_hidden_state_drives_an_imposed_equation(degree):
    data = drawn(oscillator(SWINGING))
    results = qp.QLPSpline(OSCILLATOR, data, degree=degree).fit(compliance={"x": np.inf, "v": "ml"})
    expected = reference(oscillator, SWINGING, data)
    assert_matches(results, expected)
    assert results.process_noise["x"] == 0 and results.compliance["x"] == np.inf
    np.testing.assert_allclose(results.initial, expected.params[["x0", "v0"]], atol=0.01)
    np.testing.assert_allclose(results.initial_bse, expected.bse[["x0", "v0"]], rtol=0.1)


def test_separate_noises_gaps_replicates_and_a_fixed_compliance():
    def both(p):
        return oscillator(p, np.eye(2))

    truth = SWINGING | {"r": 0.2, "sigma_v": 0.2}
    data = drawn(both(truth), np.repeat(np.linspace(0.5, 15, 30), 2), columns="xv")
    data.loc[::5, "v"] = np.nan
    model = qp.QLPSpline(OSCILLATOR, data, noise="separate", domain=(0, None), initial={"x": 2, "v": 0.5})
    results = model.fit(compliance={"x": 25.0, "v": "ml"})
    assert_matches(results, reference(both, truth, data, ("x0", "v0", "r")))
    assert results.process_noise["x"] == pytest.approx(0.2)


def test_groups_with_their_own_rates_and_initial_values():
    truths = [RELAXED | {"k": k, "x0": x0} for k, x0 in ((0.4, 6.0), (0.9, -2.0))]
    frames = [drawn(relaxation(truth), TIMES[:50], seed) for seed, truth in enumerate(truths, 2)]
    data = pd.concat(frames, keys=["a", "b"], names=["run"]).reset_index(level=0)
    results = qp.QLPSpline(RELAXATION, data, group="run", varying=["k"]).fit(compliance="ml")

    def loglike(p):
        systems = (relaxation(p | {"k": p[f"k[{run}]"], "x0": p[run]}) for run in "ab")
        return sum(s.filter(TIMES[:50], f[["x"]].to_numpy())[0] for s, f in zip(systems, frames, strict=True))

    start = {"k[a]": 0.4, "k[b]": 0.9, "a": 6.0, "b": -2.0, "m": 2.0, "s": 0.3, "sigma": 0.15}
    assert_matches(results, maximise(loglike, start))


def test_an_input_an_indirect_measurement_and_an_initial_value_from_a_parameter():
    # A ramp is a state without noise, so the filter can hold it.
    def ramped(p):
        return Linear(
            [[-p["k"], 1], [0, 0]], [p["s"], 0], [5 * p["k"], 0], [[p["c"], 0]], p["sigma"], [0, 0.2]
        )

    truth = {"k": 0.6, "c": 2.0, "s": 0.3, "sigma": 0.2}
    data = drawn(ramped(truth), columns="y")
    ode, ramp = qp.ODE({"x": "u - k*x"}, inputs=["u"]), qp.Input([0, 20], [0, 4])
    model = qp.QLPSpline(ode, data, observe={"y": "c*x"}, inputs={"u": ramp}, initial={"x": "5*k"})
    assert_matches(model.fit(compliance="ml"), reference(ramped, truth, data))


def test_a_positive_state_drifts_on_the_log_scale():
    data = drawn(relaxation(RELAXED))
    gompertz = qp.ODE({"x": "k*x*(m - log(x))"})
    model = qp.QLPSpline(gompertz, data.assign(x=np.exp(data["x"])), positive=["x"], transform={"x": "log"})
    results, expected = model.fit(compliance="ml"), reference(relaxation, RELAXED, data)
    assert_matches(results, replace(expected, llf=expected.llf - data["x"].sum()))
    assert results.process_noise["x"] == pytest.approx(abs(expected.params["s"]), rel=0.01)


def test_a_state_that_forgets_its_noise_between_measurements():
    truth = RELAXED | {"k": 4000.0, "s": 30.0}
    data = drawn(relaxation(truth), TIMES[1:30])
    model = qp.QLPSpline(RELAXATION, data, noise=0.15, fixed={"k": 4000}, initial={"x": 6}, domain=(0, None))
    results, expected = model.fit(compliance="ml"), reference(relaxation, truth, data, ("k", "x0", "sigma"))
    assert_matches(results, expected)
    assert results.process_noise["x"] == pytest.approx(abs(expected.params["s"]), rel=0.01)


def test_measurements_without_noise():
    truth = RELAXED | {"sigma": 0.0}
    data = drawn(relaxation(truth), TIMES[1:], seed=0)
    results = qp.QLPSpline(RELAXATION, data, initial={"x": 6}, domain=(0, None)).fit(compliance="ml")
    assert_matches(results, reference(relaxation, truth | {"sigma": 0.03}, data, ("x0",)))
    assert results.sigma["x"] < 0.005
    assert "cannot tell how much of the scatter in x is measurement noise" in results.notes[0]


def test_noises_that_cannot_be_told_apart_get_a_note():
    data = drawn(relaxation(RELAXED | {"k": 100.0, "s": 3.0}), TIMES[1:40])
    model = qp.QLPSpline(RELAXATION, data, fixed={"k": 100}, initial={"x": 6}, domain=(0, None))
    with pytest.warns(qp.QLPSplineWarning, match="cannot tell process noise from measurement noise in x"):
        assert model.fit(compliance="ml").converged


def test_a_gain_that_trades_against_the_process_noise_is_not_identifiable():
    data = drawn(relaxation(RELAXED | {"m": 0.0, "x0": 0.0, "s": 0.6}), np.linspace(0, 40, 161), columns="y")
    model = qp.QLPSpline(qp.ODE({"x": "-k*x"}), data, observe={"y": "c*x"}, initial={"x": 0})
    with pytest.warns(qp.QLPSplineWarning, match="Not identifiable: c"):
        results = model.fit({"c": 1, "k": 1}, compliance="ml")
    assert results.bse["c"] == np.inf and 0.1 < results.bse["k"] < 0.4


def test_the_likelihood_has_no_spike_at_a_measured_free_start():
    model = qp.QLPSpline(LYNX_HARE, qp.datasets.lynx_hare(), time="year")
    results, default = model.fit(compliance="ml"), model.fit()
    assert results.converged and (results.process_noise > 1).all()
    assert 1 < results.sigma["hare"] < default.sigma["hare"]
    assert 1 < results.llf - default.llf < 5
    assert results.starts["llf"].iloc[0] == pytest.approx(results.llf)


def test_many_short_groups_do_not_bias_the_noise():
    design, rng = replace(DRIFTING[0], runs=150, size=6, end=4), np.random.default_rng(0)
    results = design.model(design.measure(design.paths(rng), rng)).fit(compliance="ml")
    assert results.process_noise["x"] == pytest.approx(0.3, rel=0.1)
    assert results.sigma["x"] == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("name", ["infectives only", "fast transient", "root", "logarithm"])
def test_where_the_ode_holds_it_is_the_default_fit(name):
    model = SYSTEMS[name].model(SYSTEMS[name].data())
    results, default = model.fit(compliance="ml"), model.fit()
    assert (results.process_noise == 0).all() and np.isinf(results.compliance).all()
    pd.testing.assert_frame_equal(results.conf_int(), default.conf_int())
    assert results.llf == pytest.approx(default.llf)
    assert "ml, no drift found" in str(results.summary())


def test_data_without_any_noise():
    data = {"time": TIMES, "x": 2 + 4 * np.exp(-0.5 * TIMES)}
    model = qp.QLPSpline(RELAXATION, data)
    for results in (model.fit(), model.fit(compliance="ml")):
        assert results.converged and results.notes == ()
        np.testing.assert_allclose(results.params, [0.5, 2], rtol=1e-5)


@pytest.mark.parametrize("design", DRIFTING[2:], ids=lambda design: design.name)
def test_nonlinear_systems_with_no_start(design):
    rng = np.random.default_rng(3)
    results = design.model(design.measure(design.paths(rng), rng)).fit(compliance="ml")
    assert results.converged
    assert (abs(results.params - pd.Series(design.params)[results.params.index]) < 3 * results.bse).all()
    assert results.process_noise.mean() == pytest.approx(0.1, rel=0.5)


@pytest.mark.parametrize("correction", [Correction(), Correction(True, 1.0)], ids=["plain", "corrected"])
def test_the_gradient_is_that_of_the_likelihood(correction):
    transform = {"hare": "log", "lynx": "sqrt"}
    model = qp.QLPSpline(
        LYNX_HARE, qp.datasets.lynx_hare(), time="year", transform=transform, noise="separate"
    )
    estimate = unwrap(model.fit(compliance="ml")).estimate
    mode = marginal_likelihood(estimate, estimate.step.point).corrected(correction)
    psi = 1.05 * mode.psi + mode.level.parameters.join(drift=1.0)
    mode = mode.with_level(mode.level.likelihood.at(psi, mode.point.coefs))
    for gradient, move in zip(
        mode.model().gradient, np.diag(1e-2 / np.sqrt(mode.model().diagonal)), strict=True
    ):
        up, down = (mode.near(psi + sign * move).value for sign in (1, -1))
        assert gradient * move.sum() == pytest.approx((up - down) / 4, abs=2e-5)


def test_units_change_nothing():
    data = qp.datasets.lynx_hare()
    plain = qp.QLPSpline(LYNX_HARE, data, time="year").fit(compliance="ml")
    scaled = qp.QLPSpline(LYNX_HARE, data * [365, 1e6, 1e6], time="year").fit(compliance="ml")
    np.testing.assert_allclose(scaled.tvalues, plain.tvalues, rtol=0.01)
    np.testing.assert_allclose(scaled.process_noise, plain.process_noise * 1e6 / 365**0.5, rtol=0.02)


def test_a_function_gives_the_fit_of_its_text():
    def predation(t, x, p):
        return [float(x[0] * (p[0] - p[1] * x[1])), float(-x[1] * (p[2] - p[3] * x[0]))]

    odes = LYNX_HARE, qp.ODE.from_function(predation, states=LYNX_HARE.states, params=LYNX_HARE.params)
    models = (qp.QLPSpline(ode, qp.datasets.lynx_hare()[:12], time="year", noise=2) for ode in odes)
    text, function = (model.fit([0.5, 0.03, 0.9, 0.03], compliance="ml") for model in models)
    assert (abs(function.params - text.params) < 0.02 * text.bse).all()
    np.testing.assert_allclose(function.bse, text.bse, rtol=0.02)


def test_bounds_hold_and_several_starts_are_listed():
    model = qp.QLPSpline(RELAXATION, drawn(relaxation(RELAXED)), bounds={"k": (0.7, None)})
    with pytest.warns(qp.QLPSplineWarning, match="On a bound: k = 0.7"):
        results = model.fit(compliance="ml", n_starts=3)
    assert results.converged and sorted(results.starts.index) == [0, 1, 2]


def test_too_few_iterations_are_reported():
    with pytest.warns(qp.ConvergenceWarning):
        results = qp.QLPSpline(OSCILLATOR, drawn(oscillator(SWINGING))).fit(compliance="ml", maxiter=2)
    assert not results.converged


@pytest.mark.parametrize("other", [25.0, "gcv"])
def test_an_infinite_compliance_beside_the_papers_kind(other):
    model = qp.QLPSpline(OSCILLATOR, drawn(oscillator(SWINGING)), noise=0.1)
    imposed, nearly = (model.fit(compliance={"x": gamma, "v": other}) for gamma in (np.inf, 1e7))
    assert imposed.converged and imposed.process_noise["x"] == 0
    assert (abs(imposed.params - nearly.params) < 0.02 * nearly.bse).all()
    np.testing.assert_allclose(imposed.bse, nearly.bse, rtol=0.02)


def test_an_infinite_compliance_for_all_is_the_default():
    model = qp.QLPSpline(LYNX_HARE, qp.datasets.lynx_hare(), time="year")
    pd.testing.assert_series_equal(model.fit(compliance=np.inf).params, model.fit().params)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"knots": 20}, {}, '"ml" cannot be combined with knots'),
        ({"knots": 20}, {"compliance": np.inf}, "infinite compliance cannot be combined with knots"),
        ({"conditions": [qp.Condition("x", 1, 4)]}, {}, '"ml" cannot be combined with conditions'),
        ({}, {"method": "paper"}, '"ml" cannot be combined with method="paper"'),
        ({}, {"cov_type": "sandwich"}, '"ml" cannot be combined with cov_type="sandwich"'),
        ({}, {"compliance": -np.inf}, "compliance is -inf"),
    ],
)
def test_what_cannot_be_combined(options, arguments, message):
    with pytest.raises(qp.InputError, match=message):
        qp.QLPSpline(RELAXATION, drawn(relaxation(RELAXED)), **options).fit(
            **{"compliance": "ml"} | arguments
        )
