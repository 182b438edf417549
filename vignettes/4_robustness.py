# %% [markdown]
# # Robustness to the start: Table 1
#
# Algorithm 1 starts from parameters θ⁰ and from curves. Does it matter how poor they are?
#
# ## One fit, iteration by iteration
#
# This fit starts from a flat curve, half the true parameters and γ⁰ = 1. `callback` receives each iteration,
# with its `params`, `compliance` and `predict`.

# %%
import numpy as np

import qlpspline as qp

ode = qp.ODE({"x": "(theta1 - 2*theta2*t)*x^2"})
times = np.linspace(0, 2, 50)
data = {"time": times, "x": 1 / (times**2 - times + 1) + np.random.default_rng(1).normal(0, 0.045, 50)}
seen = []
qp.QLPSpline(ode, data, knots=20).fit(
    [0.5, 0.5], method="paper", start_states="constant", start_compliance=1, callback=seen.append
)
for step in seen[:4]:
    print(step.number, step.params.round(3).tolist(), step.compliance.round(1).tolist())

# %% [markdown]
# The figures draw such iterations, whose curves come from the θ and γ of the iteration before. Both systems
# have σ = 0.045 here, for a reason given below. Their code, and that of the tables, is in
# [this page's source](4_robustness.py).

# %% tags=["quiet"]
from dataclasses import replace

import matplotlib.pyplot as plt
import pandas as pd
from support import designs, printed, report, studies
from support.studies import DEFAULT, PAPER

first_order, van_der_pol = designs.FIRST_ORDER, replace(designs.VAN_DER_POL, sigma=0.045)


def scaled(design, factor):
    return {name: factor * value for name, value in design.params.items()}


def iterations(design, data):
    """The title and curves of the start, and of each iteration."""
    theta, gamma, seen = scaled(design, 0.5), 1.0, []
    flat = pd.DataFrame(0.0, pd.Index(design.grid, name="time"), list(design.ode.states))
    flat[list(design.observed)] += data[list(design.observed)].mean()
    model = design.model(data, knots=design.knots)
    model.fit(theta, method="paper", start_states=flat, start_compliance=gamma, callback=seen.append)
    steps = [("Start", theta.values(), gamma, flat)]
    return steps + [
        (f"Iteration {step.number}", step.params, step.compliance.iloc[0], step.predict(design.grid))
        for step in seen
    ]


def draw(design, data, steps):
    figure, grid = plt.subplots(2, 3, figsize=(10, 5.6), sharex=True)
    truth = design.truth(design.grid)
    chosen = [*steps[:3], steps[len(steps) // 3 + 1], steps[2 * len(steps) // 3], steps[-1]]
    for axes, (name, theta, gamma, curves) in zip(grid.flat, chosen, strict=True):
        axes.plot(data["time"], data[design.observed[0]], "o", color="0.3", ms=2.5, label="data")
        for state in design.ode.states:
            axes.plot(curves[state], lw=2, label=state if state in design.observed else f"{state}, hidden")
        axes.plot(truth, "--", color="0.4", lw=1, label=["truth", *[""] * (truth.shape[1] - 1)])
        values = ", ".join(f"{value:.2f}" for value in theta)
        axes.set_title(f"{name}\nθ = {values}; γ = {report.number(gamma, 2)}")
    figure.supxlabel("time", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    plt.show()


# %% alt="Six stages of the fit of the first-order equation, from a flat line to the solution" tags=["quiet"]
data = first_order.sample(np.random.default_rng(1), 50)
draw(first_order, data, iterations(first_order, data))

# %% [markdown]
# At a low γ the curve follows the data, noise and all, and θ is fitted to that curve. A better θ leaves a
# smaller penalty, so Schall's rule raises γ, until the curve obeys the ODE. The same happens to the Van der
# Pol oscillator, whose second state is never measured.

# %% alt="Six stages of the fit of the Van der Pol oscillator, with its hidden state" tags=["quiet"]
data = van_der_pol.sample(np.random.default_rng(1), 100)
draw(van_der_pol, data, iterations(van_der_pol, data))

# %% [markdown]
# ## Table 1
#
# Each cell starts from θ⁰ = θ, θ/2 or 2θ, and from P-splines of the data (`start_states="smooth"`) or flat
# curves (`"constant"`). The initial values are estimated, and γ⁰ = 10⁶. The default fit gets the same θ⁰ and
# finds its own curves. Every cell meets the same data sets.

# %% tags=["quiet"]
systems = {"First order": (first_order, 50), "Van der Pol": (van_der_pol, 100)}
factors, count = {"θ": 1, "θ/2": 0.5, "2θ": 2}, studies.repeats(100, small=2)
paper, default = {}, {}
for system, (design, n) in systems.items():
    for label, factor in factors.items():
        theta = scaled(design, factor)
        default[system, label] = studies.study(design, n, count, design.fit_default, start_params=theta)
        for curves in ("smooth", "constant"):
            paper[system, curves, label] = studies.study(
                design, n, count, design.fit_paper, start_params=theta, start_states=curves
            )

# %% [markdown]
# Our figures carry their Monte Carlo error after ±. A † marks a printed figure that is further from ours, in
# the next column, than rounding and three Monte Carlo errors of the difference.


# %% tags=["quiet"]
def show(rows, title, index=("system", "curves", "θ⁰")):
    report.show(pd.DataFrame.from_dict(rows, orient="index").rename_axis(index), title)


titles = {"rmse y": "RMSE from the data", "rmse x": "RMSE from the true curve", "iterations": "Iterations"}
for name, title in titles.items():
    rows = {}
    for (system, curves, label), fits in paper.items():
        ours, figure = (
            studies.mean(fits[name]),
            printed.TABLE_1[system][name][curves][list(factors).index(label)],
        )
        rows[system, curves, label] = {
            "printed": studies.marked(figure, *ours),
            PAPER: report.with_error(*ours),
            DEFAULT: report.with_error(*studies.mean(default[system, label][name])),
        }
    show(rows, f"Table 1. {title}")

rows = {}
for (system, curves, label), fits in paper.items():
    design, own = systems[system][0], default[system, label]
    rows[system, curves, label] = {
        f"failed, {PAPER}": studies.count_failures(fits),
        "strayed": int(fits["strayed"].sum()),
        f"failed, {DEFAULT}": studies.count_failures(own),
        "coverage, default": report.with_error(
            *studies.measure(design, own, "Coverage, %", design.ode.params[0])
        ),
    }
show(rows, "Fits that failed or strayed from the ODE, and coverage of the first parameter's 95% interval, %")

# %% [markdown]
# ## Where we differ, and why
#
# - **σ for Van der Pol.** The paper's design for it has σ = 0.07, but the RMSE from the data is close to σ,
#   and is printed near 0.04. We therefore simulate σ = 0.045.
# - **The two strategies** are numbered one way in the text and the other way in the caption. We follow the
#   text. Their printed rows hardly differ.
# - **The RMSEs.** A fit with p free quantities leaves a mean square of σ²(N − p)/N from the data, and σ²p/N
#   from the truth. Here p = 3, and ours follow that. The printed ones lie nearer the data and further from
#   the truth, as curves with a few more degrees of freedom do. A lower γ⁰ lets some fits stray to a low γ (ED
#   more than 2 above the number of initial values), which moves both figures that way, but only part of the
#   distance. The rest we cannot explain. The printed figures of the two systems are nearly the same, though
#   twice the N should divide the RMSE from the truth by √2.
# - **Iterations.** Their number depends on γ⁰, which the paper does not state. From a low one, ours are of
#   the printed order. The stopping rules differ too: the printed one divides each change by a coefficient
#   that may be near zero, and ours by the size of the state.

# %% tags=["quiet"]
rows = {}
for system, (design, n) in systems.items():
    by_start = {
        label: studies.study(
            design, n, count, design.fit_paper, start_params=scaled(design, 2), start_compliance=gamma
        )
        for label, gamma in {"1": 1, "10²": 1e2}.items()
    }
    for label, fits in {**by_start, "10⁶": paper[system, "smooth", "2θ"]}.items():
        rows[system, label] = {
            **{title: report.with_error(*studies.mean(fits[name])) for name, title in titles.items()},
            "strayed": int(fits["strayed"].sum()),
            "failed": studies.count_failures(fits),
        }
show(rows, "Algorithm 1 from smooth curves and 2θ, by γ⁰", index=("system", "γ⁰"))
