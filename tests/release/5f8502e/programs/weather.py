"""An engineer's script: a temperature that drifts from its equation, and a sensor with faults."""

import numpy as np

import qlpspline as qp

rng, times, path = np.random.RandomState(3), np.arange(50) / 2, [8.0]
for _ in times[1:]:
    path.append(2 + (path[-1] - 2) * np.exp(-0.25) + rng.normal(0, 0.2))
ode = qp.ODE({"x": "k*(m - x)"})
model = qp.QLPSpline(ode, {"time": times, "x": path + rng.normal(0, 0.15, 50)})
imposed = model.fit()
model.fit(compliance="ml").save("weather.json")
drifting = qp.load("weather.json")

calm = {"time": times, "x": 2 + 6 * np.exp(-0.5 * times) + rng.normal(0, 0.15, 50)}
robust = qp.QLPSpline(ode, calm, family="t").fit()
limited = qp.QLPSpline(ode, calm, censored={"x": 1.9}, noise={"x": "s"}, priors={"k": "lognormal(-1, 0.5)"})
limited = limited.fit()

assert any('compliance="ml"' in note for note in imposed.notes)
assert drifting.simulate(2, kind="residual", seed=1)["x"].shape == (50, 2)

numbers = {
    "params": [drifting.params, drifting.bse],
    "noises": [drifting.process_noise, drifting.sigma, drifting.compliance],
    "initial": [drifting.initial, drifting.initial_bse],
    "wald": drifting.conf_int(),
    "profile": drifting.profile("m").interval,
    "time constant": drifting.derive({"tau": "1/k"}),
    "fitted": drifting.fittedvalues.iloc[::7],
    "errors of prediction": drifting.resid_standardized.std(),
    "bands": drifting.get_prediction([3, 10.25]).summary_frame(),
    "forecast": drifting.get_forecast([25, 30]).summary_frame(),
    "test": drifting.compare_lr_test(imposed),
    "robust": robust.params,
    "limited": limited.params,
    "llf": [imposed.llf, drifting.llf, robust.llf, limited.llf],
}
