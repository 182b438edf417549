"""Fits that between them use every option, and a comparison of all that a fit reports."""

import math
import warnings
from functools import cache

import numpy as np
import pandas as pd

import qlpspline as qp
from qlpspline.api.estimates import Estimates
from qlpspline.api.facade import unwrap
from qlpspline.storage import document

ATTRIBUTES = [
    n for n, v in vars(Estimates).items() if isinstance(v, property) and n[0] != "_" and n != "model"
]
DECAY = qp.ODE({"x": "-k*x"})
DRIVEN = qp.ODE({"x": "-k*x + g*u"}, inputs=["u"])


def scalar_decay(t, x, p):
    """The conversion to float keeps it from being traced."""
    return [-float(p[0]) * float(x[0])]


def wave(t):
    return math.sin(t)


def function_ode(f=scalar_decay):
    return qp.ODE.from_function(f, states=["x"], params=["k"])


def decay():
    t = np.arange(12) / 2
    return pd.DataFrame({"time": t, "x": 5 * np.exp(-0.5 * t) + np.random.default_rng(0).normal(0, 0.05, 12)})


def driven():
    frame = decay()
    return frame.assign(x=frame.x + DRIVEN.simulate(frame.time, [0], [0.5, 1], {"u": wave}).x.to_numpy())


def trial():
    """Two subjects on zoned dates across a change of the clocks, with a dose, an infusion and a gap."""
    ode = qp.ODE({"gut": "-k.a*gut", "blood": "k.a*gut - k*blood + g*rate"}, inputs=["rate"])
    rng, hours, parts = np.random.default_rng(0), np.arange(9.0), []
    for subject, k, dose in (("Zoë", 0.3, 4.0), ("b", 0.5, 6.0)):
        rate = np.where(hours < 4, 0.0, dose / 10)
        path = ode.simulate(hours, [dose, 0.5], [1.2, k, 1], {"rate": qp.Input(hours, rate, "step")})
        level = 2 * path.blood.to_numpy() * np.exp(rng.normal(0, 0.02, 9))
        when = pd.date_range("2024-03-30 22:00", periods=9, freq="h", tz="Europe/Paris")
        parts.append(pd.DataFrame({"when": when, "who": subject, "dose": dose, "rate": rate, "level": level}))
    frame = pd.concat(parts).assign(remark="none", w=np.tile([1.0, 2.0], 9)).set_index(["who", "when"])
    frame.iloc[3, frame.columns.get_loc("level")] = np.nan
    return qp.QLPSpline(
        ode,
        frame.iloc[::-1],
        time="when",
        time_unit="h",
        group="who",
        varying=["k"],
        initial={"gut": "dose"},
        observe={"level": "rho*blood"},
        transform={"level": "log"},
        positive=["blood"],
        inputs={"rate": "step"},
        weights="w",
        fixed={"g": 1},
        bounds={"k": (0, None), "k.a": (0.8, 5)},
        conditions=[qp.Condition("gut", when[-1], 0, weight=1)],
    )


def lynx_hare(**options):
    ode = qp.ODE({"lynx": "-lynx*(delta - eta*hare)", "hare": "hare*(beta - zeta*lynx)"})
    return qp.QLPSpline(ode, qp.datasets.lynx_hare(), time="year", **options)


START = {"beta": 0.5, "zeta": 0.025, "delta": 0.9, "eta": 0.027}
FITS = {
    "default": lambda: lynx_hare().fit(),
    "paper": lambda: lynx_hare(knots=40).fit(START, method="paper", start_compliance=1e3),
    "compliance by state": lambda: lynx_hare(noise={"hare": 4}, knots=[1903, 1906, 1910, 1910, 1915]).fit(
        START, compliance={"hare": 0.1, "lynx": "schall"}, maxiter=5
    ),
    "trial": lambda: trial().fit({"k.a": 1.2, "k": 0.4, "rho": 2}),
    "sandwich": lambda: trial().fit({"k.a": 1.2, "k": 0.4, "rho": 2}, cov_type="sandwich"),
    "undetermined": lambda: qp.QLPSpline(qp.ODE({"x": "-a*b*x", "y": "-y"}), decay()).fit(),
    "no parameters": lambda: qp.QLPSpline(DECAY, decay(), fixed={"k": 0.5}, initial={"x": 5}).fit(),
    "durations": lambda: qp.QLPSpline(
        DECAY, decay().assign(time=lambda d: pd.to_timedelta(d.time, "D")), time_unit="D"
    ).fit(),
    "function": lambda: qp.QLPSpline(function_ode(), decay()).fit(),
    "traced function": lambda: qp.QLPSpline(function_ode(lambda t, x, p: [-p[0] * x[0]]), decay()).fit(),
    "input function": lambda: qp.QLPSpline(DRIVEN, driven(), inputs={"u": wave}).fit(),
}


@cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qp.QLPSplineWarning)
        return FITS[name]()


def to_text(results):
    return document.to_text(unwrap(results))


def assert_same(found, expected):
    """To the last bit."""
    pairs = [(getattr(found, name), getattr(expected, name)) for name in ATTRIBUTES]
    pairs += [(getattr(found, m)(), getattr(expected, m)()) for m in ("cov_params", "conf_int", "predict")]
    pairs += [
        (found.predict(deriv=1), expected.predict(deriv=1)),
        (str(found.summary()), str(expected.summary())),
    ]
    for one, other in pairs:
        if isinstance(other, pd.DataFrame):
            pd.testing.assert_frame_equal(one, other, check_exact=True)
        elif isinstance(other, pd.Series):
            pd.testing.assert_series_equal(one, other, check_exact=True)
        else:
            assert one == other
