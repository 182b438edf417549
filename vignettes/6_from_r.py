# %% [markdown]
# # From R, and beside generalised profiling
#
# `python -m rbridge --install` installs the R package for R and RStudio. The R code below ran through
# `rbridge.run_r`, which needs no such step.
#
# ## Lynx and hares in R
#
# The equations are formulas, and the fit has the methods of any R model. The data are those of
# [the first vignette](1_lynx_hare.md).

# %% tags=["quiet"]
from support import report
from support.r import show_r

show_r("""
library(qlpspline)
equations <- list(hare ~ hare * (beta - zeta * lynx), lynx ~ -lynx * (delta - eta * hare))
fit <- qlpspline(equations, data = lynx_hare, time = "year")
summary(fit)
""")

# %% tags=["quiet"]
show_r("confint(fit)")

# %% alt="The lynx-hare fit, drawn by R" tags=["quiet"]
show_r("plot(fit)", plot_height=480)

# %% [markdown]
# ## Quasilinearisation and profiling
#
# The paper simplifies the generalised profiling of Ramsay, Hooker, Campbell and Cao (2007). Both take their
# splines from Σ(y − x)² + λ∫(x′ − f)²dt, where λ is the paper's γ/τ. Profiling solves that nonlinear problem
# for each θ, and quasilinearisation takes one linear step. The R package has [a profiling
# estimator](../docs/profiling.md) that shares no numerical code with the Python fit, and runs both on the
# same knots from the same start.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlpspline as qp
import rbridge

comparison = rbridge.compare_lynx_hare(compliance=100, factors=10.0 ** np.arange(-3, 3))
print(comparison.summary())

# %% [markdown]
# In R the same call is `compare_lynx_hare(compliance = 100)`.
#
# ## Along λ, beside CollocInfer
#
# CollocInfer is the R package of Hooker, Ramsay and Xiao for generalised profiling. These estimates were
# recorded from its `Profile.LS`, version 1.0.5, with 199 cubic knots and the same start. They use 5-point
# Gauss-Legendre quadrature, as `comparison` does, or else CollocInfer's default, which is the midpoints.

# %%
names = ["beta", "zeta", "delta", "eta"]
recorded = {
    "gauss": {
        1: [0.61559648, 0.027892377, 1.0318815, 0.028264222],
        100: [0.49538745, 0.025219277, 0.92465637, 0.02737587],
        10_000: [0.48143432, 0.024840128, 0.92590631, 0.027530377],
    },
    "midpoint": {
        1: [0.62003965, 0.027832426, 0.948809, 0.026252382],
        100: [0.59857155, 0.027545103, 1.0181995, 0.02814353],
        10_000: [0.48508505, 0.02495604, 0.9243165, 0.027479866],
    },
}


# %% tags=["quiet"]
def beside(reference, ours):
    rows = {"CollocInfer, recorded": dict(zip(names, reference, strict=True))}
    for method, params in ours.items():
        rows[method] = {
            **params,
            "largest gap, %": report.number(100 * (params / reference - 1).abs().max(), 2),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


tables = {
    weight: beside(
        reference, {method: comparison.path[method].loc[weight] for method in ("profiling", "qlpspline")}
    )
    for weight, reference in recorded["gauss"].items()
}
report.show(pd.concat(tables, names=["λ", "method"]), "Gauss-Legendre quadrature", digits=5)

# %% alt="Each parameter along lambda by both methods, with the recorded estimates of CollocInfer"
figure, grid = plt.subplots(2, 2, figsize=(9, 5), sharex=True)
collocinfer = pd.DataFrame(recorded["gauss"], names).T
for axes, name in zip(grid.flat, names, strict=True):
    axes.semilogx(comparison.path["qlpspline"][name], ".-", label="qlpspline")
    axes.semilogx(comparison.path["profiling"][name], ".--", label="profiling")
    axes.semilogx(collocinfer[name], "ko", mfc="none", ms=9, label="CollocInfer, recorded")
    axes.set_ylabel(name)
figure.supxlabel("λ", fontsize="medium")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
plt.show()

# %% [markdown]
# Profiling reproduces CollocInfer. Quasilinearisation differs a little, and the gap closes at large λ: its
# ∂α/∂θ leaves out the curvature of f, which enters multiplied by x′ − f.
#
# ## Matching a λ from CollocInfer
#
# The weights of CollocInfer's default quadrature sum to one, not to the length of the domain. To get its fit
# at some λ, divide λ by that length, here 20 years. With `noise=1`, γ is λ.

# %%
data, start = qp.datasets.lynx_hare(), [0.547, 0.028, 0.843, 0.026]
ode = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
model = qp.QLPSpline(ode, data, time="year", knots=199, noise=1)
matched = {}
for weight in recorded["midpoint"]:
    profiled = rbridge.profile(
        ode, data, time="year", start_params=start, compliance=weight, quadrature="midpoint"
    )
    ours = model.fit(start, compliance=weight / 20)
    matched[weight] = {"profiling": profiled.params, "qlpspline at λ/20": ours.params}

# %% tags=["quiet"]
tables = {weight: beside(recorded["midpoint"][weight], ours) for weight, ours in matched.items()}
report.show(pd.concat(tables, names=["λ", "method"]), "Midpoint quadrature", digits=5)
