# %% [markdown]
# # Lynx and hares: Table 6
#
# The Hudson's Bay Company counted the pelts of snowshoe hare and Canada lynx that it bought. The counts for
# 1900 to 1920, in thousands, are from Elton and Nicholson (1942) and MacLulich (1937). The Lotka-Volterra
# equations describe such a cycle of prey and predator.
#
# ## The default fit
#
# It needs the equations and the data, and no starting values.

# %%
import matplotlib.pyplot as plt
import numpy as np

import qlpspline as qp

data = qp.datasets.lynx_hare()
ode = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
results = qp.QLPSpline(ode, data, time="year").fit()
print(results.summary())

# %% [markdown]
# ## The paper's two fits
#
# `method="paper"` is Algorithm 1 of the paper. The compliance γ weighs the ODE against the data, and Schall's
# rule updates it at each iteration. The paper runs this from a low and from a high γ⁰, and ends in two
# places. Its standard errors come from the full Hessian, which is `cov_type="observed"`.

# %%
start = {"beta": 0.547, "zeta": 0.028, "delta": 0.843, "eta": 0.026}
options = {"method": "paper", "start_precision": 0.01, "cov_type": "observed"}
model = qp.QLPSpline(ode, data, time="year", knots=200)
names = {1e-3: "γ⁰ = 10⁻³", 1e3: "γ⁰ = 10³"}
fits = {gamma: model.fit(start, start_compliance=gamma, **options) for gamma in names}


# %% tags=["quiet"]
import pandas as pd
from support import printed, report
from support.studies import PAPER


def column(fit, gamma=None):
    others = {"tau": fit.precision.iloc[0], "sigma": fit.sigma.iloc[0], "ED": fit.edf}
    return {**report.estimates(fit), **others, "gamma": gamma or fit.compliance.iloc[0]}


for gamma, fit in fits.items():
    table = pd.DataFrame({PAPER: column(fit), "default": column(results, "∞")}).rename_axis("of")
    table.insert(0, "printed", pd.Series(printed.TABLE_6[gamma]))
    report.show(table, f"Table 6, {names[gamma]}. Estimate (standard error)")

# %% [markdown]
# The paper's figure sets each spline beside the solution of the ODE from the same parameters and initial
# values. From the low γ⁰ the spline follows the data and is no solution. From the high one the two coincide.

# %% alt="Splines and numerical solutions for both species, from a low and from a high first compliance"
years = np.linspace(1900, 1920, 401)
figure, grid = plt.subplots(2, 2, figsize=(9, 5), sharex=True, sharey="row")
for panels, (gamma, fit) in zip(grid.T, fits.items(), strict=True):
    spline, solution = fit.predict(years), ode.simulate(years, fit.initial, fit.params)
    for axes, state in zip(panels, ode.states, strict=True):
        axes.plot(spline[state], lw=2.5, label="spline")
        axes.plot(solution[state], "--", color="C1", label="solution of the ODE")
        axes.plot(data["year"], data[state], "ko", ms=3.5, label="data")
        axes.set(title=f"{state}, {names[gamma]}", xticks=range(1900, 1921, 5))
figure.supylabel("thousands of pelts", fontsize="medium")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
plt.show()

# %% [markdown]
# ## Where we differ, and why
#
# - The 3.863 printed as τ in the lower half is σ = 1/√τ. The standard errors there were evidently rounded to
#   three decimals.
# - The default fit obeys the ODE, as the lower half does. Its standard errors use the Gauss-Newton Hessian,
#   and its σ counts the four parameters among the degrees of freedom.
# - Our γ in the lower half is about a tenth of the printed one. Once the spline obeys the ODE, all that is
#   left of the penalty is the spline's own error, so Schall's γ measures the knots and the quadrature. The
#   paper does not give its quadrature. More knots raise γ past the printed value, and leave the estimates
#   alone:

# %% tags=["quiet"]
rows = {}
for knots in (100, 200, 300):
    fit = qp.QLPSpline(ode, data, time="year", knots=knots).fit(start, start_compliance=1e3, **options)
    rows[knots] = {"gamma": fit.compliance.iloc[0], **fit.params, "sigma": fit.sigma.iloc[0]}
report.show(pd.DataFrame.from_dict(rows, orient="index").rename_axis("knots"), "The lower half, by knots")

# %% [markdown]
# ## Are the equations wrong, and when?
#
# The paper suspects the years 1905 to 1910, where the curves that obey the ODE miss the counts.
# `lack_of_fit` tests the ODE against curves that may depart from it, by simulating data that obey it.

# %%
test = results.lack_of_fit(seed=1)
print(f"statistic {test.statistic:.2f}, p-value {test.pvalue:.3f}")

# %% [markdown]
# The ODE is rejected. The test's `departure` is x′ − f, the rate of change that each equation leaves
# unexplained. Divided by its standard deviation under the ODE, it shows when that matters.

# %%
scores = test.departure / test.departure_se
print(scores.abs().agg(["idxmax", "max"]).set_axis(["year", "score"]).round(1))

# %% [markdown]
# Both equations depart most in or next to the years that the paper names. The test does not say why: a term
# may be missing, or the noise may be correlated, or the counts may have been gathered differently then.
# [Checking a fit](../docs/diagnostics.md) draws these departures.
