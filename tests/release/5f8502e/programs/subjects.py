"""A pharmacometrician's script: random parameters, their correlation, and noise that is modelled."""

import numpy as np
import pandas as pd

import qlpspline as qp

hours, parts = np.array([0.5, 1, 2, 4, 8, 12]), []
for who in range(10):
    volume = 30 * np.exp(0.3 * np.sin(2.1 * who))
    k = 0.2 * np.exp(0.3 * np.cos(1.3 * who) - 0.2 * np.sin(2.1 * who))
    conc = 300 / volume * np.exp(-k * hours) + 0.15 * np.sin(2.4 * np.arange(6) ** 2 + who)
    parts.append(pd.DataFrame({"who": who, "time": hours, "conc": conc}))
data, ode = pd.concat(parts, ignore_index=True), qp.ODE({"body": "-k*body"})
setup = {"group": "who", "domain": (0, None), "initial": {"body": 300}, "observe": {"conc": "body/V"}}


def fit(**options):
    return qp.QLPSpline(ode, data, random=["k", "V"], **setup, **options).fit({"k": 0.3, "V": 25})


fit().save("subjects.json")
diagonal, full = qp.load("subjects.json"), fit(random_cov="full")
proportional = fit(noise={"conc": "cv*conc"})
setup["observe"], setup["initial"] = {}, {"body": "c0"}
normal = qp.QLPSpline(
    ode, data.rename(columns={"conc": "body"}), random={"k": "lognormal", "c0": "normal"}, **setup
).fit({"k": 0.3, "c0": 12})

own = diagonal.get_prediction([3], group=2).summary_frame().loc["conc"]
new = diagonal.get_prediction([3], group=2, subject="new").summary_frame().loc["conc"]
assert (new["mean_se"] > own["mean_se"]).all()
assert diagonal.simulate(seed=1).shape == (60, 1)
diagonal.plot_subjects("conc", groups=[0, 1])
diagonal.plot_random_effects(data["who"] + 60.0)
diagonal.plot_predictive_check(20, seed=1)

numbers = {
    "typical": [diagonal.params, diagonal.bse],
    "spreads": diagonal.random_sd,
    "not shrunk": 1 - diagonal.shrinkage,
    "sigma": diagonal.sigma,
    "wald": diagonal.conf_int(),
    "own values": diagonal.group_params,
    "own factors": np.exp(diagonal.random_effects),
    "clearance": diagonal.derive({"CL": "k*V"}),
    "own band": own,
    "typical curve": diagonal.predict([3, 10], group=2, subject="typical"),
    "forecast": diagonal.forecast([16], group=2),
    "typical forecast": diagonal.get_forecast([16], group=2, subject="typical").predicted_mean,
    "full": [full.params, full.bse],
    "covariance": full.cov_re,
    "test": full.compare_lr_test(diagonal),
    "proportional": proportional.params,
    "normal": [normal.params, normal.random_sd],
    "llf": [diagonal.llf, full.llf, proportional.llf, normal.llf],
}
