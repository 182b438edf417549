"""A clinician's script: repeated doses, a table of infusions, a dose at an unknown time, a steady state."""

import numpy as np
import pandas as pd

import qlpspline as qp

ode, hours = qp.ODE({"drug": "-k*drug"}), np.arange(25.0)
errors = np.sin(2.4 * np.arange(25) ** 2)


def levels(events, k=0.2):
    exact = ode.simulate(hours, {"drug": 0}, {"k": k}, events=events)["drug"].to_numpy()
    return pd.DataFrame({"time": hours, "drug": exact + 0.2 * errors})


data = levels(qp.Event([0, 8, 16], add={"drug": 10}))
doses = qp.Event([0, 8, 16, 26], add={"drug": "dose"})
qp.QLPSpline(ode, data, initial={"drug": 0}, events=doses).fit().save("regimen.json")
repeated = qp.load("regimen.json")

table = pd.DataFrame({"who": ["a", "a", "b"], "time": [0, 12, 2], "drug": [10, 5, 20], "duration": [0, 0, 4]})
given = {who: levels(rows.drop(columns="who")).assign(who=who) for who, rows in table.groupby("who")}
ward = qp.QLPSpline(ode, pd.concat(given.values()), group="who", initial={"drug": 0}, events=table).fit()

data = levels([qp.Event(0, add={"drug": 10}), qp.Event(9.4, add={"drug": 6})])
unrecorded = [qp.Event(0, add={"drug": 10}), qp.Event("when", add={"drug": 6})]
late = qp.QLPSpline(ode, data, initial={"drug": 0}, events=unrecorded).fit({"k": 0.3, "when": 9.5})

turnover = qp.ODE({"marker": "made*(1 - effect*treated) - lost*marker"}, inputs=["treated"])
before = qp.SteadyState(under={"treated": 0})
data = turnover.simulate(hours, before, {"made": 6, "effect": 0.6, "lost": 0.3}, {"treated": 1})
data["marker"] += 0.2 * errors
treated = qp.QLPSpline(turnover, data, inputs={"treated": 1}, initial=before).fit()

washed = [qp.Event(0, set={"drug": 10}), qp.Event(6, add={"drug": 8}, duration=3)]
data = levels([*washed, qp.Event(14, add={"drug": "-0.6*drug"})])
removal = qp.Event(14, add={"drug": "-share*drug"})
dialysed = qp.QLPSpline(ode, data, initial={"drug": 0}, events=[*washed, removal]).fit()

binding = qp.ODE({"free": "off*bound - on*free", "bound": "on*free - off*bound"})
settled = qp.SteadyState(under={"on": 0.1}, guess={"free": 10}, then={"free": 12})

numbers = {
    "repeated": [repeated.params, repeated.bse],
    "statistics": [repeated.aic, repeated.bic, repeated.df_resid, *repeated.sigma],
    "wald": repeated.conf_int(),
    "profile": repeated.profile("k").interval,
    "half life": repeated.derive({"half_life": "log(2)/k"}),
    "bands": repeated.get_prediction([8, 8.5]).summary_frame(),
    "forecast": repeated.get_forecast([25, 28]).summary_frame(),
    "ward": [ward.params, ward.bse],
    "infusion": ward.predict([4, 6, 12], group="b"),
    "late": [late.params, late.bse],
    "treated": [*treated.params, *treated.bse, *treated.initial, *treated.initial_bse],
    "baseline": treated.derive({"baseline": "made/lost"}),
    "dialysed": [dialysed.params, dialysed.bse],
    "settled": binding.simulate([0, 1, 5], settled, {"on": 0.5, "off": 0.3}),
    "llf": [repeated.llf, ward.llf, late.llf, treated.llf, dialysed.llf],
}
