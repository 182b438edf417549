# %% [markdown]
# # A model of the heartbeat: Table 5
#
# Two coupled Van der Pol oscillators stand for the sino-atrial node (x₁, x₂) and the atrio-ventricular node
# (x₃, x₄), in a model that the paper takes from dos Santos et al. (2004). Only the rates x₂ and x₄ are
# measured, with τ = 50, at 150 equally spaced times on [0, 20]. That leaves seven parameters, four initial
# values and two whole curves to find.
#
# ## The default fit
#
# It needs no start. The equations are unchanged when w₁ and w₂ swap, so `bounds` says which is which.

# %%
import matplotlib.pyplot as plt
import numpy as np

import qlpspline as qp

ode = qp.ODE(
    {
        "x1": "x2",
        "x2": "kappa*(x1 - w1)*(x1 - w2)*x2 - b1*x1 + c1*(x3 - x1)",
        "x3": "x4",
        "x4": "kappa*(x3 - w1)*(x3 - w2)*x4 - b2*x3 + c2*(x1 - x3)",
    }
)
truth = {"b1": 1.5, "b2": 0.1, "kappa": -1.8, "w1": -0.2, "w2": 2.0, "c1": 0.0, "c2": 0.55}
first, fine = [1, 1, -0.01, -0.01], np.linspace(0, 20, 2001)
rates = ode.simulate(np.linspace(0, 20, 150), first, truth)[["x2", "x4"]]
data = (rates + np.random.default_rng(1).normal(0, 50**-0.5, rates.shape)).reset_index()
bounds = {"w1": (None, 0), "w2": (0, None)}
results = qp.QLPSpline(ode, data, bounds=bounds).fit()

# %% [markdown]
# ## The paper's fit
#
# Algorithm 1 runs on 250 cubic knots, and does need a start. The paper gives none. From smoothed data it can
# lose the hidden states and diverge, even at the true parameters, so we start it from the default fit, with
# γ⁰ = 10³.


# %%
def algorithm_1(data, default, knots=250):
    starts = {"start_states": default.predict(fine), "start_compliance": 1e3}
    return qp.QLPSpline(ode, data, knots=knots).fit(default.params, method="paper", maxiter=100, **starts)


paper = algorithm_1(data, results)

# %% tags=["quiet"]
import pandas as pd
from support import printed, report, studies
from support.designs import HEARTBEAT as design
from support.studies import DEFAULT, PAPER

columns = {
    "truth": {name: f"{value:g}" for name, value in (design.params | {"tau": design.sigma**-2}).items()},
    "printed": printed.TABLE_5,
    PAPER: {**report.estimates(paper), "tau": paper.precision.iloc[0], "gamma": paper.compliance.iloc[0]},
    DEFAULT: {**report.estimates(results), "tau": results.precision.iloc[0], "gamma": "∞"},
}
report.show(pd.DataFrame(columns).rename_axis("of"), "Table 5. Estimate (standard error)")

# %% alt="The four states of the heartbeat model: truth, data and both fits"
curves = {"paper": paper.predict(fine), "default": results.predict(fine)}
curves["truth"] = ode.simulate(fine, first, truth)
figure, grid = plt.subplots(2, 2, figsize=(10, 5.4), sharex=True)
for axes, state in zip(grid.flat, ode.states, strict=True):
    axes.plot(curves["paper"][state], lw=3, color="C1", label='method="paper"')
    axes.plot(curves["default"][state], lw=1.3, color="C0", label="default")
    axes.plot(curves["truth"][state], "k--", lw=0.9, label="truth")
    if state in data:
        axes.plot(data["time"], data[state], "o", color="0.3", ms=2.5, label="data")
    node = "Sino-atrial" if state in ("x1", "x2") else "Atrio-ventricular"
    axes.set_title(f"{node} node: {state}" + ("" if state in data else ", hidden"))
figure.supxlabel("time", fontsize="medium")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
plt.show()

# %% [markdown]
# ## Which standard errors are right?
#
# The paper's data set was not published, so its estimates and ours differ by their noise. Standard errors
# should not differ much, but they do. Many data sets settle it: a standard error should match the s.d. of the
# estimates. To save time the default fit begins at the true parameters here. Fits that fail, or that take
# over 100 iterations of Algorithm 1, are counted and left out. The code is in
# [this page's source](5_heartbeat.py).

# %% tags=["quiet"]
count, start = studies.repeats(200, small=2), design.params
fits = {
    PAPER: studies.study(
        design, 150, count, lambda data: algorithm_1(data, design.fit_default(data, start_params=start))
    ),
    DEFAULT: studies.study(design, 150, count, design.fit_default, start_params=start),
    "default, 200 times": studies.study(design, 200, count, design.fit_default, start_params=start),
}

# %% tags=["quiet"]
for method, table in fits.items():
    rows = {
        name: {
            "printed s.e.": printed.TABLE_5[name].split()[1].strip("()"),
            **{
                statistic: report.with_error(*studies.measure(design, table, statistic, name))
                for statistic in ("Mean", "S.d.", "Mean s.e.", "Coverage, %")
            },
        }
        for name in design.params
    }
    title = f"Many data sets, {method}: {studies.count_failures(table)} failed"
    report.show(pd.DataFrame.from_dict(rows, orient="index").rename_axis("of"), title)

# %% [markdown]
# Figures after ± are Monte Carlo errors, and coverage is that of 95% Wald intervals.
#
# ## Where we differ, and why
#
# - **The printed standard error of κ** cannot be right, at the 150 times of the paper's text or the 200 of
#   its caption. It is well below the s.d. of least squares, which the default fit attains, and the printed
#   estimate lies seven of them from the truth.
# - **The other printed standard errors** lie about where those of a finite γ do: between the default's and
#   those of Algorithm 1 on 250 knots.
# - **γ.** The spikes of x₂ and x₄ are too sharp for 250 cubic knots. The spline's own error holds Schall's γ
#   down, so the curves keep more freedom than their four initial values, and θ is less precise than by the
#   default fit. The printed γ is larger than ours, as it is [for the
#   lynx](1_lynx_hare.md#where-we-differ-and-why), and depends on a quadrature that the paper does not give.
#   More knots raise ours, and the standard errors fall towards those of the default:

# %% tags=["quiet"]
rows = {}
for knots in (250, 350, 1000):
    fit = algorithm_1(data, results, knots)
    rows[knots] = {"gamma": fit.compliance.iloc[0], "ED": fit.edf, **fit.bse[list(truth)]}
rows[DEFAULT] = {"gamma": "∞", "ED": results.edf, **results.bse}
report.show(pd.DataFrame.from_dict(rows, orient="index").rename_axis("knots"), "Standard errors, by knots", 3)
