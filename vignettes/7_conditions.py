# %% [markdown]
# # Conditions, and the choice of compliance
#
# ## A boundary value problem
#
# A reactant diffuses into a slab and is used up by a second-order reaction. In the steady state its
# concentration c obeys c″ = kc², where z runs from the middle of the slab, at 0, to its face, at 1. Two
# things are known without measuring: c′(0) = 0 by symmetry, and c(1) = 1 at the face. We simulate 15
# measurements with k = 4.

# %%
import textwrap
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import qlpspline as qp

ode = qp.ODE({"c": "slope", "slope": "k*c^2"})
middle = brentq(lambda c: ode.simulate([0, 1], [c, 0], [4])["c"].iloc[-1] - 1, 0.1, 0.6)
depths, fine = np.linspace(0, 1, 15), np.linspace(0, 1, 201)
exact = ode.simulate(depths, [middle, 0], [4])["c"].to_numpy()
data = {"time": depths, "c": exact + np.random.default_rng(1).normal(0, 0.03, 15)}

# %% [markdown]
# A `Condition` fixes a state, or with `deriv` one of its derivatives, at any point. It is exact by default,
# through a Lagrange multiplier. With a `weight`, the paper's κ, it is soft: one more measurement, of variance
# 1/κ.

# %%
symmetric = qp.Condition("c", 0, 0, deriv=1)
choices = {
    "none": [],
    "c′(0) = 0": [symmetric],
    "c′(0) = 0, c(1) = 1 ± 0.02": [symmetric, qp.Condition("c", 1, 1, weight=0.02**-2)],
    "c′(0) = 0, c(1) = 1": [symmetric, qp.Condition("c", 1, 1)],
}


def fit(data, conditions):
    return qp.QLPSpline(ode, data, conditions=conditions).fit()


fits = {name: fit(data, conditions) for name, conditions in choices.items()}


# %% tags=["quiet"]
import pandas as pd
from support import report, studies
from support.designs import Design


def ends(results):
    slope, face = results.predict([0], deriv=1)["c"].iloc[0], results.predict([1])["c"].iloc[0]
    return {**report.estimates(results), "c′(0)": f"{slope:z.4f}", "c(1)": f"{face:.4f}"}


def show(rows, index, title):
    report.show(pd.DataFrame.from_dict(rows, orient="index").rename_axis(index), title, digits=3)


show({name: ends(results) for name, results in fits.items()}, "conditions", "Estimate (standard error)")

# %% alt="The fitted concentration and its confidence band, with no condition and with both"
figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True)
for axes, name in zip(panels, ["none", "c′(0) = 0, c(1) = 1"], strict=True):
    band = fits[name].get_prediction(fine)
    curve, error = band.predicted_mean["c"], band.se_mean["c"]
    axes.fill_between(fine, curve - 2 * error, curve + 2 * error, alpha=0.25, lw=0, label="± 2 s.e.")
    axes.plot(curve, label="fit")
    axes.plot(ode.simulate(fine, [middle, 0], [4])["c"], "k--", lw=1, label="truth")
    axes.plot(data["time"], data["c"], "o", color="0.3", ms=3.5, label="data")
    axes.set(title=f"Conditions: {name}", xlabel="z")
panels[0].set_ylabel("c")
panels[0].legend()
plt.show()

# %% [markdown]
# Each true condition makes k more precise. Over many data sets, with Monte Carlo errors after ±:

# %% tags=["quiet"]
slab = Design(ode, {"k": 4.0}, {"c": middle, "slope": 0.0}, end=1.0, observed=("c",), sigma=0.03, knots=20)
rows = {}
for name, conditions in choices.items():
    table = studies.study(slab, 15, studies.repeats(200, small=2), fit, conditions=conditions)
    statistics = ("Bias, %", "S.d.", "Mean s.e.", "Coverage, %")
    rows[name] = {each: report.with_error(*studies.measure(slab, table, each, "k")) for each in statistics}
    rows[name]["failed"] = studies.count_failures(table)
show(rows, "conditions", "The estimate of k, and the coverage of its 95% interval")

# %% [markdown]
# The soft condition claims an error of 0.02 but has none here, so its intervals err on the wide side.
#
# ## A condition that is wrong
#
# Suppose that we believe c(1) = 1.3. The weight decides between that belief and the data. An exact condition
# wins whatever the data say. The strain shows in σ, which is 0.03 in truth, and in the fit's warnings, which
# it keeps in `notes`.

# %%
strained = {}
for weight in (1e0, 1e2, 1e4, 1e6, None):
    with warnings.catch_warnings(action="ignore"):
        strained[weight] = fit(data, [symmetric, qp.Condition("c", 1, 1.3, weight=weight)])
print(*(textwrap.fill(note, 100) for note in strained[None].notes), sep="\n")

# %% tags=["quiet"]
rows = {
    f"{weight:,.0f}" if weight else "exact": ends(own) | {"sigma": own.sigma["c"], "notes": len(own.notes)}
    for weight, own in strained.items()
}
show(rows, "weight", "With the false condition c(1) = 1.3")

# %% [markdown]
# ## Choosing the compliance
#
# The compliance γ weighs ∫(x′ − f)²dt against the data. By default the curves obey the ODE, which is best
# when it is right. Below, x is pushed by a periodic force that the fitted model lacks, while y decays as
# modelled.
#
# `compliance` takes a number, a criterion (AIC, BIC, generalised or leave-one-out cross-validation), or one
# of these for each state. One criterion for all states keeps their γ in the ratio that their sizes suggest.
# Give `noise` if you know it: where it is estimated, AIC can prefer a curve through every point, and the fit
# then warns.

# %%
times = np.linspace(0, 10, 80)
truth = qp.ODE({"x": "-0.3*x + 0.6*sin(2*t)", "y": "-0.2*y"}).simulate(times, [5, 4], [])
forced = (truth + np.random.default_rng(1).normal(0, 0.08, truth.shape)).reset_index()
model = qp.QLPSpline(qp.ODE({"x": "-a*x", "y": "-b*y"}), forced, noise=0.08)

rules = {"default": "schall", "γ = 1000": 1000, **{rule: rule for rule in ("aic", "bic", "gcv", "cv")}}
rules["bic for each state"] = {"x": "bic", "y": "bic"}
relaxed = {name: model.fit(compliance=rule) for name, rule in rules.items()}

# %% tags=["quiet"]
rows = {
    name: {
        **{
            f"γ of {state}": "∞" if name == "default" else value
            for state, value in results.compliance.items()
        },
        "ED": results.edf,
        **report.estimates(results),
        "RMSE from the truth": np.sqrt(((results.predict(times) - truth) ** 2).to_numpy().mean()),
    }
    for name, results in relaxed.items()
}
show(rows, "compliance", "The truth is a = 0.3 and b = 0.2")

# %% [markdown]
# The fit that obeys the ODE cannot follow the force. A criterion lowers γ until the curve can, and one γ for
# each state relaxes only the equation that is wrong. What that equation leaves over, x′ − f, then has the
# shape of the missing force, shrunk and less whatever a change in the parameter a can absorb.

# %% alt="The state x under the ODE and at the compliance chosen by BIC, and the force that BIC recovers"
best, fine = relaxed["bic for each state"], np.linspace(0, 10, 401)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6))
left.plot(forced["time"], forced["x"], "o", color="0.3", ms=2.5, label="data")
left.plot(best.predict(fine)["x"], label="BIC")
left.plot(relaxed["default"].predict(fine)["x"], label="default")
right.plot(best.predict(fine, deriv=1)["x"] + best.params["a"] * best.predict(fine)["x"], label="x′ − f")
right.plot(fine, 0.6 * np.sin(2 * fine), "k--", lw=1, label="the missing force")
left.set(xlabel="time", ylabel="x")
right.set(xlabel="time", ylabel="rate", ylim=(-1, 1.3))
left.legend()
right.legend(ncols=2, loc="upper center")
plt.show()

# %% [markdown]
# Use a criterion to describe the curves or to find a missing term, and read the parameters of a wrong
# equation with care. To decide whether an equation is wrong at all, use
# [`lack_of_fit`](1_lynx_hare.md#are-the-equations-wrong-and-when).
