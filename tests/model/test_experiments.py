"""Groups, indirect measurements, transforms, inputs and conditions, against plain least squares."""

import numpy as np
import pandas as pd
import pytest

import qlpspline as qp
from tests.oracle import assert_matches, solve_least_squares

pytestmark = pytest.mark.filterwarnings("ignore:Other estimates fit")

TIMES = np.linspace(0, 10, 31)
CHAIN = qp.ODE({"a": "-k1*a", "b": "k1*a - k2*b"})
TRUTH = {"k1": 0.9, "k2": 0.25, "a": 10.0, "b": 1.0}


def noisy(values, sd, seed=0):
    return values + np.random.default_rng(seed).standard_normal(np.shape(values)) * sd


def chain(values, times=TIMES):
    return CHAIN.simulate(times, values, values).to_numpy()


def frame(values, columns="ab"):
    return pd.DataFrame(values, columns=list(columns)).assign(time=TIMES)


def test_weights_and_different_times_for_each_state():
    weights = np.random.default_rng(1).uniform(0.1, 10, (31, 2))
    values = noisy(chain(TRUTH), 0.2 / np.sqrt(weights))
    values[::2, 0] = values[:9, 1] = np.nan
    seen = ~np.isnan(values)
    reference = solve_least_squares(lambda v: ((chain(v) - values) * np.sqrt(weights))[seen], TRUTH)
    assert_matches(qp.QLPSpline(CHAIN, frame(values), weights=weights).fit(), reference)


@pytest.mark.parametrize("noise", [{"a": 0.5, "b": 0.05}, {"a": 0.5}, "separate"])
def test_noise_for_each_column(noise):
    values = noisy(chain(TRUTH), [0.5, 0.05])
    results = qp.QLPSpline(CHAIN, frame(values), noise=noise).fit()
    sigma = results.sigma.to_numpy()
    assert_matches(
        results, solve_least_squares(lambda v: (chain(v) - values) / sigma, TRUTH, known_noise=True)
    )
    for column in "ab":
        known = noise.get(column) if isinstance(noise, dict) else None
        expected = known or np.sqrt((results.resid[column] ** 2).sum() / (31 - 2))
        assert results.sigma[column] == pytest.approx(expected, rel=1e-3)


def test_a_sum_and_a_saturating_signal_with_its_own_parameters():
    def signals(v):
        a, b = chain({"b": 0} | v).T
        return np.column_stack([a + b, v["top"] * b / (v["half"] + b)])

    truth = {"k1": 0.9, "k2": 0.25, "a": 10.0, "top": 12.0, "half": 4.0}
    values = noisy(signals(truth), 0.05)
    observe = {"u": "a + b", "v": "top*b/(half + b)"}
    results = qp.QLPSpline(CHAIN, frame(values, "uv"), observe=observe, initial={"b": 0}).fit()
    assert_matches(results, solve_least_squares(lambda v: signals(v) - values, truth))
    np.testing.assert_allclose(
        results.fittedvalues, signals({**results.params, **results.initial}), atol=2e-3
    )


@pytest.mark.parametrize("positive", [(), ("a", "b")])
@pytest.mark.parametrize(("kind", "forward", "back"), [("log", np.log, np.exp), ("sqrt", np.sqrt, np.square)])
def test_noise_after_a_transform_over_eight_decades(kind, forward, back, positive):
    truth = TRUTH | {"k1": 1.9} if kind == "log" else TRUTH | {"k1": 0.4}
    scaled = noisy(forward(chain(truth)), 0.1)
    model = qp.QLPSpline(CHAIN, frame(back(scaled)), transform={"a": kind, "b": kind}, positive=positive)
    results = model.fit()
    assert_matches(results, solve_least_squares(lambda v: forward(chain(v)) - scaled, truth))
    assert (results.predict(np.linspace(0, 10, 500)) > 0).all(axis=None)
    slopes, states = results.predict(TIMES, deriv=1), results.predict(TIMES)
    np.testing.assert_allclose(slopes["a"], -results.params["k1"] * states["a"], rtol=0.02)


def test_a_zero_under_a_logarithm_names_its_row():
    data = frame(chain(TRUTH))
    data.loc[17, "b"] = 0
    with pytest.raises(qp.InputError, match="17"):
        qp.QLPSpline(CHAIN, data, transform={"b": "log"})


RAIN = np.random.default_rng(2).exponential(1, 31)
FORCINGS = {
    "column": qp.Input(TIMES, RAIN),
    "steps": qp.Input([0, 1.37, 4.2, 7.05], [0, 3, 0.5, 2], "step"),
    "smooth function": lambda t: 1 + np.sin(2 * t),
    "function with jumps": lambda t: 3.0 if 2.17 < t < 5.5 else 0.0,
}


@pytest.mark.parametrize("knots", [None, 60])
@pytest.mark.parametrize("kind", FORCINGS)
def test_inputs(kind, knots):
    ode, inputs = qp.ODE({"x": "a*u - k*x^2"}, inputs=["u"]), {"u": FORCINGS[kind]}
    exact = {"u": qp.Input([0, 2.17, 5.5], [0, 3, 0], "step")} if "jumps" in kind else inputs
    truth = {"a": 2.0, "k": 0.5, "x": 1.0}
    values = noisy(ode.simulate(TIMES, truth, truth, exact)["x"].to_numpy(), 0.05)
    reference = solve_least_squares(lambda v: ode.simulate(TIMES, v, v, exact)["x"] - values, truth)
    data = {"time": TIMES, "x": values} | ({"u": RAIN} if kind == "column" else {})
    results = qp.QLPSpline(ode, data, inputs=None if kind == "column" else inputs, knots=knots).fit()
    assert_matches(results, reference, shift=0.1)


def test_a_step_written_in_the_equation():
    ode, truth = qp.ODE({"x": "a*step(t - 3.21) - k*x"}), {"a": 2.0, "k": 0.5, "x": 1.0}
    values = noisy(ode.simulate(TIMES, truth, truth)["x"].to_numpy(), 0.05)
    reference = solve_least_squares(lambda v: ode.simulate(TIMES, v, v)["x"] - values, truth)
    assert_matches(qp.QLPSpline(ode, {"time": TIMES, "x": values}).fit(), reference)


def test_everything_at_once():
    """Subjects with their own times, doses, infusions and clearance, measured indirectly on a log scale."""
    ode = qp.ODE({"gut": "-ka*gut", "body": "ka*gut + rate - ke*body"}, inputs=["rate"])
    rng, doses = np.random.default_rng(3), {"p": 100, "q": 250, "r": 160}
    times = {who: np.sort(rng.uniform(0.1, 14, 9 + i)) for i, who in enumerate(doses)}
    rates = {who: qp.Input([0, 3.3 + i, 6.1 + i], [0, 20, 0], "step") for i, who in enumerate(doses)}
    truth = {"ka": 1.4, "F": 0.7, "V": 30.0, "ke[p]": 0.2, "ke[q]": 0.3, "ke[r]": 0.12}

    def logs(v):
        paths = [
            ode.simulate([0, *times[w]], [v["F"] * doses[w], 0], [v["ka"], v[f"ke[{w}]"]], {"rate": rates[w]})
            for w in doses
        ]
        return np.log(np.concatenate([path["body"].iloc[1:] for path in paths]) / v["V"])

    data = pd.concat([pd.DataFrame({"who": w, "time": times[w], "dose": doses[w]}) for w in doses])
    weights = rng.uniform(0.5, 2, len(data))
    measured = noisy(logs(truth), 0.03 / np.sqrt(weights))
    model = qp.QLPSpline(
        ode,
        data.assign(conc=np.exp(measured), w=weights).sample(frac=1, random_state=0),
        group="who",
        varying=["ke"],
        domain=(0, None),
        initial={"gut": "F*dose", "body": 0},
        inputs={"rate": rates},
        observe={"conc": "body/V"},
        transform={"conc": "log"},
        weights="w",
        positive=["gut", "body"],
        bounds={"F": (0, 1)},
    )
    results = model.fit()
    assert_matches(results, solve_least_squares(lambda v: (logs(v) - measured) * np.sqrt(weights), truth))
    np.testing.assert_allclose(results.initial["gut"], results.params["F"] * pd.Series(doses))
    np.testing.assert_allclose(results.initial_bse["gut"], results.bse["F"] * pd.Series(doses), rtol=1e-6)


@pytest.mark.parametrize("varying", [(), ("r",)])
def test_many_short_series_with_gaps(varying):
    rng, count = np.random.default_rng(5), 40
    times = np.sort(rng.uniform(0, 8, (count, 6)), axis=1)
    starts = {f"x{g}": x for g, x in enumerate(rng.uniform(0.5, 3, count))}
    truth = {"K": 10.0} | ({f"r[{g}]": 0.7 for g in range(count)} if varying else {"r": 0.7}) | starts

    def logistic(v):
        rate = np.array([[v.get("r") or v[f"r[{g}]"]] for g in range(count)])
        start = np.array([[v[name]] for name in starts])
        return v["K"] / (1 + (v["K"] / start - 1) * np.exp(-rate * times))

    values = noisy(logistic(truth), 0.1)
    values[::3, 2] = np.nan
    data = {"plot": np.repeat(np.arange(count), 6), "time": times.ravel(), "x": values.ravel()}
    results = qp.QLPSpline(
        qp.ODE({"x": "r*x*(1 - x/K)"}), data, group="plot", varying=varying, domain=(0, None)
    ).fit()
    reference = solve_least_squares(lambda v: (logistic(v) - values)[~np.isnan(values)], truth)
    assert_matches(results, reference)
    np.testing.assert_allclose(results.initial_bse["x"], reference.bse[list(starts)], rtol=0.02)


SPRING = qp.ODE({"x": "v", "v": "-k*x - c*v"})
SPRING_TRUTH = {"k": 2.0, "c": 0.3, "x": 1.0, "v": 0.5}


@pytest.mark.parametrize("knots", [None, 150])
@pytest.mark.parametrize("weight", [None, 400.0])
@pytest.mark.parametrize(("row", "deriv"), [(30, 0), (10, 0), (0, 1), (17, 1)])
def test_a_condition_on_a_value_or_a_derivative(row, deriv, weight, knots):
    def path(v):
        return SPRING.simulate(TIMES, v, v).to_numpy()

    values, target = noisy(path(SPRING_TRUTH)[:, 0], 0.1), path(SPRING_TRUTH)[row, deriv]

    def residuals(v):
        solved = path(v)
        return np.append(
            (solved[:, 0] - values) / 0.1, np.sqrt(weight or 1e9) * (solved[row, deriv] - target)
        )

    conditions = [qp.Condition("x", TIMES[row], target, deriv, weight)]
    results = qp.QLPSpline(
        SPRING, {"time": TIMES, "x": values}, conditions=conditions, noise=0.1, knots=knots
    ).fit()
    reference = solve_least_squares(residuals, SPRING_TRUTH, known_noise=True)
    assert_matches(results, reference, shift=0.1, error=0.05)
    if weight is None:
        assert results.predict(TIMES[row], deriv)["x"].item() == pytest.approx(target, abs=1e-6)


def test_more_exact_conditions_than_states_constrain_the_parameters():
    values = noisy(2 + 3 * np.exp(-0.4 * TIMES), 0.1)
    end = 2 + 3 * np.exp(-4)

    def residuals(v):
        level = (end - 5 * np.exp(-10 * v["k"])) / (1 - np.exp(-10 * v["k"]))
        return level + (5 - level) * np.exp(-v["k"] * TIMES) - values

    model = qp.QLPSpline(
        qp.ODE({"x": "k*(m - x)"}),
        {"time": TIMES, "x": values},
        initial={"x": 5},
        conditions=[qp.Condition("x", 10, end)],
    )
    results, reference = model.fit(), solve_least_squares(residuals, {"k": 0.4})
    assert results.converged
    assert results.params["k"] == pytest.approx(reference.params["k"], abs=0.02 * reference.bse["k"])
    assert results.bse["k"] == pytest.approx(reference.bse["k"], rel=0.03)


@pytest.mark.parametrize("start", [None, {"mu": 0.5}])
def test_growth_over_six_decades_with_a_hidden_state_over_twelve(start):
    """Baranyi and Roberts's model of a lag, on the states' own scale."""
    ode = qp.ODE({"N": "mu*q/(1 + q)*N*(1 - N/K)", "q": "mu*q"})
    times, truth = (
        np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 24, 30]),
        {"mu": 0.9, "K": 1e9, "N": 1e3, "q": 0.03},
    )

    def logs(v):
        return np.log(
            v["K"] / (1 + (v["K"] / v["N"] - 1) * (1 + v["q"]) / (1 + v["q"] * np.exp(v["mu"] * times)))
        )

    measured = noisy(logs(truth), 0.2)
    results = qp.QLPSpline(ode, {"time": times, "N": np.exp(measured)}, transform={"N": "log"}).fit(start)
    assert_matches(results, solve_least_squares(lambda v: logs(v) - measured, truth))
