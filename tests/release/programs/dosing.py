"""A pharmacologist's script: subjects, doses, an indirect measurement on the log scale, and a saved fit."""

import numpy as np
import pandas as pd

import qlpspline as qp

hours = np.array([0.25, 0.5, 1, 2, 3, 5, 8, 12])
rows = []
for number, (who, dose, k) in enumerate([("a", 4.0, 0.2), ("b", 6.0, 0.3), ("c", 5.0, 0.25)]):
    exact = dose / 2 * 1.5 / (1.5 - k) * (np.exp(-k * hours) - np.exp(-1.5 * hours))
    noise = 0.05 * np.sin(2.4 * np.arange(8) ** 2 + number)
    rows.append(pd.DataFrame({"time": hours, "who": who, "dose": dose, "conc": exact * np.exp(noise)}))

model = qp.QLPSpline(
    qp.ODE({"gut": "-ka*gut", "body": "ka*gut - k*body"}),
    pd.concat(rows),
    domain=(0, None),
    group="who",
    varying=["k"],
    initial={"gut": "dose", "body": 0},
    observe={"conc": "body/V"},
    transform={"conc": "log"},
    bounds={"ka": (0.8, None), "V": (0, None)},
)
results = model.fit()
results.save("dosing.json")
loaded = qp.load("dosing.json")
assert list(loaded.params.index) == ["ka", "k[a]", "k[b]", "k[c]", "V"]
assert loaded.predict([1, 2]).index.names == ["who", "time"]

numbers = {
    "params": loaded.params,
    "bse": loaded.bse,
    "sigma": loaded.sigma,
    "llf": loaded.llf,
    "fitted": loaded.fittedvalues,
    "curves": loaded.predict([1, 6], group="b"),
    "profiles": loaded.conf_int(method="profile"),
    "refit": loaded.model.fit(loaded.params).params,
}
