"""Unknown functions in each place that they may stand, beside the other features, and where they cannot."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy.integrate import odeint

import qlpspline as qp

TIMES = np.linspace(0, 15, 31)
TANK = qp.ODE({"x": "u - k*x"}, inputs=["u"])
GRAZING = qp.ODE({"x": "r*x*(1 - x/6) - u(x)*y", "y": "0.6*u(x)*y - m*y"}, inputs=["u"])
KNOWN = {"fixed": {"k": 0.5}}


def inflow(t):
    return 1.5 + np.sin(t / 2)


def intake(x):
    return x / (1.5 + x)


def solved(slope, initial, times=TIMES):
    return odeint(slope, initial, times, rtol=1e-9, atol=1e-10)


def tank(k=0.5, rate=inflow, seed=0):
    path = solved(lambda x, t: rate(t) - k * x, [1.0])[:, 0]
    return pd.DataFrame({"time": TIMES, "x": np.random.default_rng(seed).normal(path, 0.05)})


def grazing():
    def slope(z, t):
        return [z[0] * (1 - z[0] / 6) - intake(z[0]) * z[1], (0.6 * intake(z[0]) - 0.35) * z[1]]

    x, y = np.random.default_rng(0).normal(solved(slope, [4, 0.6], 2.5 * TIMES), 0.05).T
    return pd.DataFrame({"time": 2.5 * TIMES, "x": x, "y": y})


def model(ode=TANK, data=None, smooth=None, **options):
    return qp.QLPSpline(ode, tank() if data is None else data, inputs={"u": smooth or qp.Smooth()}, **options)


def dosed():
    data = tank()
    data["x"] += 8 * np.exp(-0.5 * (TIMES - 6.2)) * (TIMES > 6.2)
    return model(data=data, events=qp.Event(6.2, add={"x": 8}))


def counted():
    totals = np.diff(solved(lambda x, t: [inflow(t) - 0.5 * x[0], 100 * x[0]], [1.0, 0.0])[:, 1])
    data = {"time": TIMES[1:], "n": np.random.default_rng(0).poisson(totals)}
    options = {
        "observe": {"n": "total(100*x)"},
        "family": "poisson",
        "initial": {"x": 1},
        "domain": (0, None),
    }
    return model(data=data, smooth=qp.Smooth(positive=True), **options, **KNOWN)


def gauged():
    data = {"time": TIMES, "y": np.random.default_rng(0).normal(intake(5 * np.exp(-0.2 * TIMES)), 0.01)}
    return model(qp.ODE({"x": "-0.2*x"}), data, initial={"x": 5}, observe={"y": "u(x)"})


def absorbed():
    data = pd.DataFrame(
        [(g, g / 2, t) for g in range(1, 11) for t in range(4)], columns=["g", "dose", "time"]
    )
    data["x"] = np.random.default_rng(0).normal(intake(data["dose"]) * np.exp(-0.4 * data["time"]), 0.01)
    return model(qp.ODE({"x": "-k*x"}, inputs=["u"]), data, group="g", initial={"x": "u(dose)"})


def subjects():
    rates = 0.5 * np.exp([-0.3, -0.1, 0.0, 0.1, 0.3])
    data = pd.concat(tank(k, seed=g)[::3].assign(g=g) for g, k in enumerate(rates))
    return model(data=data, smooth=qp.Smooth(size=10), group="g", random=["k"], initial={"x": 1})


def traced():
    ode = qp.ODE.from_function(lambda t, x, p, u: [u[0] - 0.5 * x[0]], states=["x"], params=[], inputs=["u"])
    return model(ode)


RISING = qp.Smooth(monotone="increasing", through={0: 0})
CASES = {
    "of time": (lambda: model(**KNOWN), inflow, {}),
    "periodic": (lambda: model(smooth=qp.Smooth(period=4 * np.pi), **KNOWN), inflow, {}),
    "of a state": (lambda: model(GRAZING, grazing(), RISING), intake, {}),
    "of a hidden state": (
        lambda: model(GRAZING, grazing()[["time", "y"]], RISING, initial={"x": 4}),
        intake,
        {},
    ),
    "in observe": (gauged, intake, {}),
    "in initial": (absorbed, intake, {}),
    "with a dose": (dosed, inflow, {}),
    "with counted totals": (counted, inflow, {}),
    "with a prior and outliers": (lambda: model(family="t", priors={"k": "normal(0.5, 0.02)"}), inflow, {}),
    "with random effects": (subjects, inflow, {}),
    "with process noise": (lambda: model(GRAZING, grazing()), intake, {"process_noise": {"x": 0.02}}),
    "in a Python function": (traced, inflow, {}),
}


@pytest.mark.filterwarnings("ignore:The total at")
@pytest.mark.parametrize("case", CASES)
def test_the_function_is_recovered_forecast_and_saved(case, tmp_path):
    build, truth, options = CASES[case]
    results = (built := build()).fit(**options)
    band = results.smooth("u")[1:]
    errors = (band["estimate"] - truth(band.index)) / band["se"]
    assert results.converged and np.sqrt(np.mean(errors**2)) < 1.8 and band["se"].median() < 0.2
    assert results.smooths.loc["u", "pvalue"] < 1e-3 and results.starts["llf"].iloc[0] == pytest.approx(
        results.llf
    )
    results.save(tmp_path / "fit.json")
    loaded, ahead = qp.load(tmp_path / "fit.json", ode=built.ode), [2.0, 40.0]
    assert loaded.summary().as_text() == results.summary().as_text() and loaded.smooth("u")[1:].equals(band)
    bands = results.get_forecast(ahead)
    np.testing.assert_allclose(loaded.get_forecast(ahead).se_mean, bands.se_mean, rtol=1e-3)
    np.testing.assert_allclose(bands.predicted_mean["x"], results.forecast(ahead)["x"], rtol=1e-5, atol=1e-9)
    assert results.plot_smooths().axes[0].get_ylabel() == "u"
    plt.close("all")


def test_two_functions_and_one_for_each_group():
    def slope(z, t, shift):
        return [inflow(t + shift) - z[0], z[0] - z[1] ** 2]

    rng, frames = np.random.default_rng(0), []
    for run, shift in (("a", 0), ("b", 3)):
        x, y = rng.normal(solved(lambda z, t, shift=shift: slope(z, t, shift), [1, 0.3]), 0.02).T
        frames.append(pd.DataFrame({"time": TIMES, "x": x, "y": y, "run": run}))
    ode, inputs = qp.ODE({"x": "u - x", "y": "x - v(y)"}, inputs=["u", "v"]), dict.fromkeys("uv", qp.Smooth())
    results = qp.QLPSpline(ode, pd.concat(frames), group="run", inputs=inputs, varying=["u"]).fit()
    for band, truth in (
        (results.smooth("u", [2, 9]).loc["a"], inflow(np.array([2, 9]))),
        (results.smooth("u", [2, 9]).loc["b"], inflow(np.array([5, 12]))),
        (results.smooth("v", [0.8, 1.5]), [0.64, 2.25]),
    ):
        assert (abs(band["estimate"] - truth) < 3 * band["se"]).all()
    assert results.smooth("v").index.name == "y" and list(results.smooths.index) == ["u", "v"]
    assert results.nobs - results.df_resid == pytest.approx(results.smooths["edf"].sum() + 4, abs=0.01)
    errors = results.get_forecast([15, 17, 20], group="b").se_mean["x"]
    assert errors.is_monotonic_increasing and len(results.plot_smooths().axes) == 2
    plt.close("all")


def test_the_methods_of_a_fit_allow_for_the_function():
    seen = []
    results = model(GRAZING, grazing(), qp.Smooth(size=8, through={0: 0})).fit(
        {"u": 0.5}, callback=seen.append
    )
    assert seen[-1].predict([1.0]).shape == (1, 2) and len(results.history) == results.n_iter
    np.testing.assert_allclose(results.conf_int(method="profile"), results.conf_int(), rtol=0.01)
    np.testing.assert_allclose(results.bootstrap(40, seed=0, progress=False).bse, results.bse, rtol=0.35)
    assert results.lack_of_fit(99, seed=0).pvalue > 0.01 and results.plot_diagnostics().axes
    assert pickle.loads(pickle.dumps(results)).smooth("u").equals(results.smooth("u"))
    plt.close("all")


def test_the_posterior_of_a_linear_model_is_the_band(tmp_path):
    results = model(smooth=qp.Smooth(size=12), noise=0.05, **KNOWN).fit()
    results.sample(1600, seed=0, progress=False).save(tmp_path / "draws.json")
    posterior, at = qp.load(tmp_path / "draws.json"), [1, 8, 15, 19]
    band, drawn = results.smooth("u", at), posterior.smooth("u", at)
    assert posterior.converged and list(posterior.summary().index) == ["initial[x]"]
    assert (abs(drawn["estimate"] - band["estimate"]) < 0.15 * band["se"]).all()
    np.testing.assert_allclose(drawn["se"], band["se"], rtol=0.1)
    np.testing.assert_allclose(posterior.get_forecast(at).se_mean, results.get_forecast(at).se_mean, rtol=0.1)


def test_dates_name_the_arguments_of_a_function_of_time():
    data = tank().assign(time=pd.Timestamp("2024-03-01") + pd.to_timedelta(TIMES, "D"))
    results = model(data=data, smooth=qp.Smooth(through={"2024-03-01": 1.5}), time_unit="D", **KNOWN).fit()
    band = results.smooth("u", ["2024-03-01", "2024-03-04"])
    assert band.index[1] == pd.Timestamp("2024-03-04")
    np.testing.assert_allclose(band["estimate"], inflow(np.array([0, 3])), atol=0.08)


@pytest.mark.parametrize(("text", "positive"), [("a*u", False), ("a*u", True), ("a + u", False)])
def test_a_trade_off_is_named_and_leaves_the_curves_right(text, positive):
    with pytest.warns(qp.QLPSplineWarning, match="u trades off exactly against a.*fixed.*through"):
        results = model(qp.ODE({"x": f"{text} - x/2"}, inputs=["u"]), smooth=qp.Smooth(positive)).fit(
            n_starts=1
        )
    assert np.isinf(results.bse["a"]) and np.isinf(results.smooth("u")["se"]).all()
    assert np.isinf(results.profile("a").interval).all()
    ours, plain = (
        each.get_prediction() for each in (results, model(smooth=qp.Smooth(positive), **KNOWN).fit())
    )
    np.testing.assert_allclose(ours.predicted_mean, plain.predicted_mean, atol=5e-3)
    np.testing.assert_allclose(ours.se_mean, plain.se_mean, rtol=0.05)


def test_a_parameter_that_only_the_smoothness_determines_is_named():
    with pytest.warns(qp.QLPSplineWarning, match="Only the smoothness of u determines k"):
        model().fit()


def test_an_interrupt_keeps_the_function_so_far():
    def interrupt(iteration):
        if iteration.number == 6:
            raise KeyboardInterrupt

    built = model(GRAZING, grazing())
    with pytest.raises(KeyboardInterrupt):
        built.fit(callback=interrupt)
    assert not built.best_so_far.converged
    assert built.best_so_far.smooth("u", [2])["estimate"].item() == pytest.approx(intake(2), rel=0.2)


def untraceable(t, x, p, u):
    return [float(u[0]) - x[0]]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: model(qp.ODE({"x": "u(3) - x"}, inputs=["u"])).fit(), "'u' never varies: it is always 3"),
        (
            lambda: model(qp.ODE({"x": "u(y) - x", "y": "0"}, inputs=["u"]), initial={"y": 2}).fit(),
            "never varies",
        ),
        (lambda: model(smooth=qp.Smooth(period=52)).fit(), "period.*longer than the record"),
        (lambda: model(qp.ODE({"x": "-k*x"}, inputs=["u"])).fit(), "acts on nothing"),
        (lambda: TANK.simulate(TIMES, {"x": 1}, {"k": 1}, {"u": qp.Smooth()}), "only a fit can estimate"),
        (lambda: model(data=tank().assign(g=1), smooth={1: qp.Smooth()}, group="g"), "name it in varying"),
        (lambda: model(initial=qp.SteadyState()), "Smooth cannot be combined with SteadyState"),
        (lambda: model().fit(compliance=10.0), "Smooth cannot be combined with a finite compliance"),
        (lambda: model(knots=5).fit(), "Smooth cannot be combined with knots"),
        (lambda: model(bounds={"u": (0, 1)}), "bounds cannot be combined with a Smooth"),
        (lambda: model().loglike({"k": 1}), "loglike cannot be combined with a Smooth"),
        (lambda: model(events=qp.Event("u", add={"x": 1})), "uses the input 'u'"),
        (lambda: model(qp.ODE.from_function(untraceable, states=["x"], params=[], inputs=["u"])), "traced"),
        (lambda: model(smooth=qp.Smooth(span=(3, 1))), "low below high"),
        (lambda: model(smooth=qp.Smooth(span=(1, 3), through={0: 0})), "outside its span"),
        (lambda: model(smooth=qp.Smooth(period=2, through={0: 0, 2: 1})), "a whole period apart"),
        (lambda: (fit := model(**KNOWN).fit()).compare_lr_test(fit), "cannot be combined with a Smooth"),
        (lambda: model(**KNOWN).fit().smooth("v"), "'v'"),
        (lambda: qp.Smooth(positive=True, through={0: 0}), "cannot pass through 0"),
        (lambda: qp.Smooth(monotone="increasing", period=1), "period cannot be combined with monotone"),
        (lambda: qp.Smooth(monotone="up"), "monotone"),
        (lambda: qp.Smooth(size=3), "size"),
        (lambda: qp.Smooth(positive="yes"), "True or False"),
    ],
)
def test_what_cannot_be_done_is_named(action, message):
    with pytest.raises((qp.InputError, qp.InputTypeError), match=message):
        action()
