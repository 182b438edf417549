"""An epidemiologist's script: counts of the sick, weekly totals, and a transmission rate that drifts."""

import numpy as np

import qlpspline as qp

sir = qp.ODE({"S": "-beta*S*I/763", "I": "beta*S*I/763 - gamma*I"})
sick = {"time": np.arange(1, 15), "I": [3, 14, 22, 110, 160, 330, 205, 210, 95, 88, 35, 34, 12, 11]}
start = {"beta": 1.5, "gamma": 0.5}
school = qp.QLPSpline(sir, sick, domain=(0, None), initial={"S": 762, "I": 1}, family="negbinomial")
school.fit(start).save("school.json")
spread = qp.load("school.json")

season = qp.ODE({"S": "-infections", "I": "infections - I"}, define={"infections": "beta*S*I/1e5"})
weeks = np.arange(1, 17)


def reports(log_rates):
    state, cases = [99_900.0, 100.0], []
    for week, log_rate in zip(weeks, log_rates, strict=True):
        after = season.simulate([0, 1], state, {"beta": np.exp(log_rate)}).iloc[-1].tolist()
        mean, state = 0.2 * (state[0] - after[0]), after
        cases.append(round(mean + 1.3 * mean**0.5 * np.sin(2.4 * week**2)))
    return {"time": weeks, "cases": cases}


setup = {"domain": (0, None), "initial": {"S": 99_900, "I": 100}, "family": "poisson"}
data, observe = reports(np.full(16, 0.4)), {"cases": "rho*total(infections)"}
weekly = qp.QLPSpline(season, data, observe=observe, **setup).fit({"beta": 1.4, "rho": 0.3})
assumed = qp.QLPSpline(season, data, observe=observe, fixed={"rho": 0.202}, **setup).fit({"beta": 1.4})

wandering = qp.ODE(
    {"S": "-infections", "I": "infections - I", "log_beta": "0"},
    define={"beta": "exp(log_beta)", "infections": "beta*S*I/1e5"},
)
data, observe = reports(0.4 + 0.15 * np.sin(weeks / 2)), {"cases": "0.2*total(infections)"}
drifting = qp.QLPSpline(wandering, data, observe=observe, **setup).fit(
    compliance={"S": np.inf, "I": np.inf, "log_beta": "ml"}, n_starts=1
)

again = weekly.simulate(3, seed=1)["cases"]
assert again.shape == (16, 3) and (again % 1 == 0).all(axis=None)
assert list(spread.params.index) == ["beta", "gamma", "I.size"]
assert spread.resid_standardized.shape == (14, 1)

numbers = {
    "negative binomial": [spread.params, spread.bse],
    "criteria": [spread.aic, spread.bic, weekly.aic, weekly.bic],
    "wald": spread.conf_int().loc[["beta", "gamma"]],
    "R0": spread.derive({"R0": "beta/gamma"}),
    "poisson": [weekly.params, weekly.bse],
    "profile": weekly.profile("rho").interval,
    "test": weekly.compare_lr_test(assumed),
    "fitted": weekly.fittedvalues,
    "forecast": weekly.get_forecast([17, 18]).summary_frame().loc["cases"].filter(like="mean"),
    "process noise": drifting.process_noise,
    "rate": drifting.predict([5, 10, 15])["beta"],
    "its band": drifting.get_prediction([5, 10]).summary_frame().loc["log_beta"].filter(like="mean"),
    "llf": [spread.llf, school.loglike(start), weekly.llf, assumed.llf, drifting.llf],
}
