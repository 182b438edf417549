# %% [markdown]
# # The Van der Pol oscillator: Table 4
#
# Only x₁ is measured. A state without a column in the data is hidden, and needs no other declaration.
#
# As in the paper, θ = x₁(0) = x₂(0) = 1, the times are equally spaced on [0, 10], and σ = 0.07.

# %% alt="The measured and the hidden state of one data set, with confidence bands"
import matplotlib.pyplot as plt
import numpy as np

import qlpspline as qp

ode = qp.ODE({"x1": "theta*(x1 - x1^3/3 - x2)", "x2": "x1/theta"})
times = np.linspace(0, 10, 50)
x1 = ode.simulate(times, {"x1": 1, "x2": 1}, {"theta": 1})["x1"].to_numpy()
data = {"time": times, "x1": x1 + np.random.default_rng(1).normal(0, 0.07, 50)}
results = qp.QLPSpline(ode, data).fit()
results.plot()
plt.show()

# %% [markdown]
# Initial values that are known go in `initial`. They then hold exactly, and θ gains in precision.

# %%
pinned = qp.QLPSpline(ode, data, initial={"x1": 1, "x2": 1}).fit()
for fit in (results, pinned):
    print(f"theta = {fit.params['theta']:.4f}, with a standard error of {fit.bse['theta']:.4f}")

# %% [markdown]
# ## The paper's study
#
# `method="paper"` runs on 150 cubic knots, from the true θ and γ⁰ = 10⁶; the paper states neither start. The
# default fit gets the same data sets, and no start. The study's code is in
# [this page's source](3_van_der_pol.py).
#
# Our figures carry their Monte Carlo error after ±. A † marks a printed figure that is further from ours, in
# the next column, than rounding and three Monte Carlo errors of the difference. Our s.d. and RMSE of τ are
# relative to its true value, and coverage is that of 95% Wald intervals. Failed fits are counted in the last
# table of each part, and enter no other.

# %% tags=["quiet"]
import pandas as pd
from support import printed, report, studies
from support.designs import VAN_DER_POL as design
from support.studies import DEFAULT, PAPER

sizes, count = (50, 100, 500, 1000), studies.repeats(500, small=3)


def run(known):
    methods = {PAPER: design.fit_paper, DEFAULT: design.fit_default}
    return {
        method: {n: studies.study(design, n, count, fit, known=known) for n in sizes}
        for method, fit in methods.items()
    }


# %% [markdown]
# ## Initial values unknown

# %% tags=["quiet"]
unknown = run(known=False)
studies.show_study(design, unknown, printed.TABLE_4_UNKNOWN, "Table 4, unknown")

# %% [markdown]
# ## Initial values known

# %% tags=["quiet"]
known = run(known=True)
studies.show_study(design, known, printed.TABLE_4_KNOWN, "Table 4, known")

# %% [markdown]
# ## Where we differ, and why
#
# - **RMSE.** The printed RMSEs of θ and of the initial values are below the printed s.d., which no RMSE can
#   be. Those of τ fit neither a relative nor an absolute scale.
# - **The s.d. of τ** is printed relative to τ in the upper half, and absolute in the lower. Divided by
#   τ = 200, the lower half reads 0.215, 0.15, 0.065 and 0.046.
# - **γ and the bias of τ, with known values.** Our ED falls towards zero under the two conditions, and γ with
#   it. The printed γ doubles instead, and the printed bias of τ vanishes. Both suggest that the authors
#   counted ED otherwise under conditions, as in [the first-order
#   example](2_first_order.md#the-bias-of-τ-and-the-papers-ed).
# - **γ, with unknown values,** measures only the spline's own error, and so depends on a quadrature that the
#   paper does not give.
# - **Smaller gaps, with unknown values.** The printed mean s.e. of θ and s.d. of x₁(0) are a little below
#   ours, and the printed s.d. of θ a little above. We have not traced these. Ours agree between the two
#   methods, and our standard errors with our s.d.
# - **The mean s.e., with known values.** The printed ones are 38 to 61% of the printed s.d., so intervals
#   built on them would cover too seldom. They are also below those of least squares, which the default fit
#   gives and its coverage confirms. The last table of this page has a possible cause.
# - **The s.d. of θ, with known values.** At N = 500 and 1000 the paper's θ varies more with the initial
#   values than without them. Schall's rule does that when it lets a few curves stray from the ODE (ED above
#   2), and how often it does depends on γ⁰:

# %% tags=["quiet"]
lower = studies.study(design, 500, count, design.fit_paper, known=True, start_compliance=1e3)
fits = {
    "Schall's rule from γ⁰ = 10⁶": known[PAPER][500],
    "Schall's rule from γ⁰ = 10³": lower,
    DEFAULT: known[DEFAULT][500],
}
studies.show_straying(design, fits, "theta", "θ with known initial values, N = 500")

# %% [markdown]
# ### The scale of the hidden state
#
# The printed s.d. of x₂(0) is well above ours at every N, while those of θ and x₁(0) are close to ours. The
# data say nothing of the scale of a hidden state: rewrite the system in x₂/θ or θx₂, and at θ = 1 the curves
# are the same. What changes is the meaning of the hidden initial value, both its error and what knowing it
# tells about θ. These are the standard errors of least squares at the truth:

# %% tags=["quiet"]
forms = {
    "x₂": ode.equations,
    "x₂/θ": {"x1": "theta*(x1 - x1^3/3) - theta^2*x2", "x2": "x1/theta^2"},
    "θx₂": {"x1": "theta*(x1 - x1^3/3) - x2", "x2": "x1"},
}
exact = design.truth(np.linspace(0, 10, 500))[["x1"]]
free, held = printed.TABLE_4_UNKNOWN[PAPER], printed.TABLE_4_KNOWN[PAPER]
rows = {"printed": [free["Mean s.e."]["theta"][2], free["S.d."]["x2(0)"][2], held["Mean s.e."]["theta"][2]]}
for name, equations in forms.items():
    loose, fixed = (
        qp.QLPSpline(qp.ODE(equations), exact, noise=design.sigma, initial=initial).fit([1])
        for initial in (None, design.initial)
    )
    rows[name] = [loose.bse["theta"], loose.initial_bse["x2"], fixed.bse["theta"]]
table = pd.DataFrame.from_dict(rows, orient="index", columns=["θ", "hidden initial value", "θ, values known"])
report.show(table.rename_axis("hidden state"), "Standard errors at N = 500", digits=3)

# %% [markdown]
# The printed spread of x₂(0) is close to that of x₂(0)/θ, and either rescaling makes θ more precise once the
# initial values are known. No one form gives both printed figures, however, so this remains a lead and not a
# cause.
