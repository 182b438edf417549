# %% [markdown]
# # From weekly cases to R0 and a forecast
#
# An infection is spreading in a town of 100,000 people, and we have the cases that were reported in each of
# its first twelve weeks. We want the basic reproduction number R0, and the cases of the weeks to come. The
# counts are simulated, so that we know the truth: R0 is 1.6, and three cases in ten are reported.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlpspline as qp

ode = qp.ODE(
    {"S": "-infections", "I": "infections - gamma*I"},
    define={"infections": "beta*S*I/100000"},
)
weeks = np.arange(1, 21)
course = ode.simulate([0, *weeks], {"S": 99_970, "I": 30}, {"beta": 1.92, "gamma": 1.2})
expected = -0.3 * np.diff(course["S"])
rng = np.random.default_rng(4)
reports = pd.DataFrame({"week": weeks, "cases": rng.negative_binomial(25, 25 / (25 + expected))})
seen = reports[reports["week"] <= 12]
print(seen["cases"].tolist())

# %% [markdown]
# ## The model
#
# A count is a share `rho` of the infections since the count before, which is what `total` means. The first
# week begins at time 0, so the domain does too. Counts alone can hardly tell how long people stay infectious,
# so we fix the recovery rate at a value that would come from other studies.

# %%
setup = {
    "time": "week",
    "domain": (0, None),
    "initial": {"S": "100000 - I0", "I": "I0"},
    "observe": {"cases": "rho*total(infections)"},
    "fixed": {"gamma": 1.2},
}
with warnings.catch_warnings(action="ignore"):
    poisson = qp.QLPSpline(ode, seen, family="poisson", **setup).fit()
print(*poisson.notes)

# %% [markdown]
# Real reports vary more than Poisson's distribution allows, and so do these. The negative binomial has one
# more parameter, `cases.size`, which measures that excess. The smaller it is, the more the counts vary.

# %%
results = qp.QLPSpline(ode, seen, family="negbinomial", **setup).fit()
print(results.summary())

# %% [markdown]
# ## R0
#
# `derive` gives any function of the parameters with its interval. The Poisson fit's is several times too
# narrow.

# %%
wanted = {"R0": "beta/gamma"}
print(pd.concat({"Poisson": poisson.derive(wanted), "negative binomial": results.derive(wanted)}).round(3))

# %% [markdown]
# ## The forecast
#
# The dark band is for the expected number of reports. The light one is for the count that will actually be
# reported, so the open points, which the fit has not seen, should mostly lie inside it.

# %% alt="Twelve weeks of counts with the fitted curve, and eight more against the forecast's band"
band = results.get_forecast(weeks).summary_frame().loc["cases"]
figure, axes = plt.subplots(figsize=(7, 3.4))
axes.fill_between(weeks, band["obs_ci_lower"], band["obs_ci_upper"], color="C0", alpha=0.15, lw=0)
axes.fill_between(weeks, band["mean_ci_lower"], band["mean_ci_upper"], color="C0", alpha=0.35, lw=0)
axes.plot(weeks, band["mean"], color="C0")
axes.plot(reports["week"], reports["cases"], "o", color="0.15", mfc="white", ms=4)
axes.plot(seen["week"], seen["cases"], "o", color="0.15", ms=4)
axes.set(xlabel="week", ylabel="reported cases", yscale="log", xticks=weeks[1::2])
plt.show()

# %% [markdown]
# ## A rate that may change
#
# That forecast assumes that the transmission rate stays as it was. To find out whether it has, make it an
# [unknown function](../docs/smooths.md) of time. Such a function could stand in for the reported share, so we
# fix that too, at a value that would come from a survey.

# %%
changing = qp.ODE(ode.equations, define=ode.definitions, inputs=["beta"])
known = setup | {"fixed": {"gamma": 1.2, "rho": 0.3}, "inputs": {"beta": qp.Smooth(positive=True)}}
smooth = qp.QLPSpline(changing, seen, family="negbinomial", **known).fit()
print(smooth.smooths.round(2))
print((smooth.smooth("beta", at=[2, 7, 12]) / 1.2).round(2))

# %% [markdown]
# The p-value gives no sign of a change, and the intervals for R0 in weeks 2, 7 and 12 all hold the true 1.6.
