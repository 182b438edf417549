# %% [markdown]
# # A first-order equation: Tables 2 and 3
#
# The equation x′ = (θ₁ − 2θ₂t)x² has the solution 1/(θ₂t² − θ₁t + 1/x(0)). Nonlinear least squares (NLS)
# on that formula is therefore a yardstick for methods that know only the equation.
#
# As in the paper, θ₁ = θ₂ = x(0) = 1, the times are equally spaced on [0, 2], and σ = 0.045.

# %% alt="One simulated data set, with the fitted curve and its confidence band"
import matplotlib.pyplot as plt
import numpy as np

import qlpspline as qp


def solution(t, theta1, theta2, x0=1.0):
    return 1 / (theta2 * t**2 - theta1 * t + 1 / x0)


def measured(rng, n):
    times = np.linspace(0, 2, n)
    return {"time": times, "x": solution(times, 1, 1) + rng.normal(0, 0.045, n)}


ode = qp.ODE({"x": "(theta1 - 2*theta2*t)*x^2"})
data = measured(np.random.default_rng(1), 50)
results = qp.QLPSpline(ode, data).fit()
results.plot()
plt.show()

# %% [markdown]
# ## Planning a study
#
# `qp.replicate` calls a function many times, each with a random generator of its own. The same seed gives
# the same table on any number of processes (`n_jobs`), or on a Dask cluster. A fit that fails leaves a row
# of NaN and a reason. How much would 200 measurements tell about θ?


# %%
def experiment(rng):
    return qp.QLPSpline(ode, measured(rng, 200)).fit().params


runs = qp.replicate(experiment, 30, seed=0)
print(runs)
print(runs.table.agg(["mean", "std"]).round(4))

# %% [markdown]
# ## The paper's study
#
# The rest of this page is made in the same way, by [its source](2_first_order.py). Three methods get the same
# data sets:
#
# - NLS on the formula, from the true values;
# - `method="paper"` on 20 cubic knots, from the true θ and γ⁰ = 10⁶ (the paper states neither start);
# - the default fit, with no start and no knots.


# %% tags=["quiet"]
from dataclasses import replace

import pandas as pd
from scipy.optimize import curve_fit
from support import printed, report, studies
from support.designs import FIRST_ORDER as design
from support.studies import DEFAULT, PAPER


def nls(data, known):
    names = ["theta1", "theta2"] if known else ["theta1", "theta2", "x(0)"]
    values, covariance = curve_fit(solution, data["time"], data["x"], np.ones(len(names)))
    errors = pd.Series(np.sqrt(np.diag(covariance)), names).add_prefix("se ")
    df, ssr = len(data) - len(names), ((data["x"] - solution(data["time"], *values)) ** 2).sum()
    return {**pd.Series(values, names), **errors, "df": df, "tau": df / ssr}


def as_it_is(design, data, row):
    return row


sizes, count = (20, 50, 100, 500), studies.repeats(500)


def run(known):
    def at_each_size(fit, **options):
        return {n: studies.study(design, n, count, fit, known=known, **options) for n in sizes}

    return {
        "NLS": at_each_size(nls, keep=as_it_is),
        PAPER: at_each_size(design.fit_paper),
        DEFAULT: at_each_size(design.fit_default),
    }


# %% [markdown]
# Our figures carry their Monte Carlo error after ±. A † marks a printed figure that is further from ours, in
# the next column, than rounding and three Monte Carlo errors of the difference. The s.d. and RMSE of τ are
# relative to its true value, and coverage is that of 95% Wald intervals. Failed fits are counted in the last
# table of each part, and enter no other.
#
# ## Table 2: x(0) unknown

# %% tags=["quiet"]
unknown = run(known=False)
studies.show_study(design, unknown, printed.TABLE_2, "Table 2")

# %% [markdown]
# ## Table 3: x(0) known
#
# The model now gets `initial={"x": 1}`, which is imposed exactly.

# %% tags=["quiet"]
known = run(known=True)
studies.show_study(design, known, printed.TABLE_3, "Table 3")

# %% [markdown]
# ## Where we differ, and why
#
# ### Printed entries that cannot be right
#
# - An RMSE is never below the s.d., since its square is the variance plus the squared bias. The printed
#   RMSEs are far below the printed s.d., for NLS too.
# - The s.d. of τ at N = 20 in Table 2, 0.025, is a twentieth of that of NLS beside it.
# - Table 3 repeats the bias, RMSE and s.d. of θ₁ in the rows of θ₂.
#
# ### The times
#
# The paper samples its times "uniformly". Its standard errors show that this means equal spacing, not a
# uniform distribution, which loses precision at small N.

# %% tags=["quiet"]
scattered = replace(design, random_times=True)
rows = {}
for n, figure in zip(sizes, printed.TABLE_2["NLS"]["Mean s.e."]["theta1"], strict=True):
    at_random = studies.study(scattered, n, count, nls, keep=as_it_is, known=False)
    rows[n] = {"printed": figure}
    for label, fits in {"equally spaced": unknown["NLS"][n], "at random": at_random}.items():
        rows[n][label] = report.with_error(*studies.mean(fits["se theta1"]))
    rows[n]["failed"] = studies.count_failures(at_random)
report.show(pd.DataFrame.from_dict(rows, orient="index").rename_axis("N"), "Mean s.e. of θ₁ by NLS")

# %% [markdown]
# ### A known x(0) unsettles Schall's rule
#
# Step (d) of Algorithm 1 sets γ = ED/PEN. With x(0) known and a large γ, the data have no say in the curve
# for given θ, so ED falls towards zero and takes γ down with it. Most fits settle at a γ that is still large
# enough. A few go on falling, until the curve has strayed from the ODE to follow the noise (ED above 2), and
# these few make the s.d. of the whole. How many stray depends on γ⁰: from 10⁶ hardly any do, and from a lower
# start the s.d. grows as in the printed Table 3, which cannot be matched more closely without the authors'
# γ⁰. Holding γ at a large value cures this, and so does the default fit.

# %% tags=["quiet"]
variants = {
    "Schall's rule from γ⁰ = 10⁴": {"start_compliance": 1e4},
    "Schall's rule from γ⁰ = 10³": {"start_compliance": 1e3},
    "γ held at 10⁷": {"compliance": 1e7},
}
fits = {
    label: studies.study(design, 500, count, design.fit_paper, known=True, **options)
    for label, options in variants.items()
}
fits = {"Schall's rule from γ⁰ = 10⁶": known[PAPER][500], **fits, DEFAULT: known[DEFAULT][500]}
studies.show_straying(design, fits, "theta1", "θ₁ with x(0) known, N = 500")
by_size = {f"N = {n}": table for n, table in known[PAPER].items()}
studies.show_straying(design, by_size, "theta1", "θ₁ with x(0) known, by Schall's rule from γ⁰ = 10⁶")

# %% [markdown]
# ### The bias of τ, and the paper's ED
#
# Algorithm 1 estimates τ by (N − ED)/SSR, and NLS by (N − p)/SSR, where p counts θ too. That is why Algorithm
# 1 overstates τ by more; the default counts as NLS does. The two share their SSR, so the ratio of their mean
# estimates reveals ED, even for the paper.

# %% tags=["quiet"]
rows = {}
parts = {"unknown": (printed.TABLE_2, unknown, 3), "known": (printed.TABLE_3, known, 2)}
for label, (table, ours, p) in parts.items():
    for position, n in enumerate(sizes):
        theirs = {method: 100 + float(table[method]["Bias, %"]["tau"][position]) for method in table}
        ratios = {
            "printed": theirs[PAPER] / theirs["NLS"],
            PAPER: ours[PAPER][n]["tau"].mean() / ours["NLS"][n]["tau"].mean(),
        }
        rows[label, n] = {name: f"{n - (n - p) * ratio:z.2f}" for name, ratio in ratios.items()}
table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["x(0)", "N"])
report.show(table, "The ED that the bias of τ implies")

# %% [markdown]
# With x(0) unknown both EDs are 1. With x(0) known ours is the trace of the constrained smoother, which is
# near 0. The paper's is near 3, and its
# γ = ED/PEN doubles from Table 2 to Table 3 where ours falls. The paper does not define ED under a condition,
# and evidently counted it otherwise than we do. Its larger s.d. at N = 100 and 500 may still come from a few
# fits that strayed, since its mean γ sags there.
#
# ### The size of γ
#
# Once the curve obeys the ODE, PEN is only the spline's own error in following the solution. Schall's γ then
# measures the knots and the quadrature, not the data: one knot fewer moves it, and leaves θ alone. The paper
# does not say how it integrates PEN, so only the order of magnitude can be compared.

# %% tags=["quiet"]
by_knots = {k: design.model(data, knots=k).fit([1, 1], method="paper") for k in (19, 20, 40)}
rows = {k: {"gamma": fit.compliance["x"], **fit.params} for k, fit in by_knots.items()}
report.show(pd.DataFrame.from_dict(rows, orient="index").rename_axis("knots"), "One data set, x(0) unknown")
