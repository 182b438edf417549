# %% [markdown]
# # Real experiments: subjects, doses and indirect measurements
#
# Two pharmacokinetic studies ship with R, and `rbridge` reads them from there. Their models are linear and
# have closed forms, so R's `nls` can check each fit.
#
# ## Theophylline
#
# Robert Upton gave twelve subjects an oral dose of theophylline, and measured its serum concentration eleven
# times in 25 hours. Boeckmann, Sheiner and Beal (1994) report the data. The drug passes from the gut to the
# body at the rate `ka`, and leaves at the rate `ke`. Neither amount is measured.
#
# - `group` makes each subject an experiment of its own.
# - `initial` starts the gut at the subject's `Dose`, which is a column of the data.
# - `observe` says that `conc` is the amount in the body over a volume `V`, a new parameter.
# - `bounds` settles an ambiguity of this model, in which the two rates can swap: absorption is the faster.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlpspline as qp
import rbridge

theoph = rbridge.run_r("""
theoph <- transform(as.data.frame(datasets::Theoph), Subject = as.integer(as.character(Subject)))
invisible(theoph[c("Subject", "Dose", "Time", "conc")])
""")
oral = qp.ODE({"gut": "-ka*gut", "body": "ka*gut - ke*body"})
options = {
    "time": "Time",
    "group": "Subject",
    "initial": {"gut": "Dose", "body": 0},
    "observe": {"conc": "body/V"},
    "bounds": {"ka": (0.3, None), "ke": (0, 0.3)},
}
shared = qp.QLPSpline(oral, theoph, **options).fit()

# %% tags=["quiet"]
from support import report

report.show(
    report.estimates(shared).to_frame("all subjects").rename_axis("of"),
    "Theophylline. Estimate (standard error)",
)

# %% [markdown]
# Subjects differ, however. `varying` gives each its own value of a parameter, and AIC compares the choices.

# %%
fits = {"none": shared}
for varying in (["ka"], ["ka", "V"], ["ka", "ke", "V"]):
    fits[", ".join(varying)] = qp.QLPSpline(oral, theoph, varying=varying, **options).fit()

# %% tags=["quiet"]
rows = {name: [len(fit.params), fit.sigma["conc"], fit.aic, fit.bic] for name, fit in fits.items()}
table = pd.DataFrame.from_dict(rows, orient="index", columns=["parameters", "sigma", "AIC", "BIC"])
report.show(table.rename_axis("varying"), "Theophylline: which parameters vary?")

# %% alt="Theophylline in each of twelve subjects, with shared and with own parameters"
own = fits["ka, ke, V"]
figure, grid = plt.subplots(3, 4, figsize=(10, 6), sharex=True, sharey=True)
for axes, (subject, rows) in zip(grid.flat, theoph.groupby("Subject"), strict=True):
    hours = np.linspace(0, rows["Time"].max(), 200)
    for label, fit in {"own parameters": own, "shared parameters": shared}.items():
        axes.plot(fit.get_prediction(hours, group=subject).predicted_mean["conc"], label=label)
    axes.plot(rows["Time"], rows["conc"], "ko", ms=3, label="data")
    axes.set_title(f"Subject {subject}")
figure.supxlabel("hours", fontsize="medium")
figure.supylabel("concentration, mg/L", fontsize="medium")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
plt.show()

# %% [markdown]
# With every parameter varying, the estimates should be those of `nls` on each subject alone.

# %%
by_nls = rbridge.run_r("""
rates <- sapply(split(theoph, theoph$Subject), function(one) {
  exp(coef(nls(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), one)))
})
invisible(data.frame(ka = rates["lKa", ], ke = rates["lKe", ], V = rates["lCl", ] / rates["lKe", ]))
""").set_axis(pd.RangeIndex(1, 13, name="subject"))

# %% tags=["quiet"]
columns = {}
for name in by_nls:
    columns[name] = [report.estimates(own)[f"{name}[{subject}]"] for subject in by_nls.index]
    columns[f"{name}, nls"] = by_nls[name]
report.show(pd.DataFrame(columns), "Theophylline by subject. Estimate (standard error)")

# %% [markdown]
# These estimates describe the twelve subjects. For the population that they come from, use
# [`random`](11_population.md).
#
# ## Indometacin
#
# Kwan, Breault, Umbenhauer, McMahon and Duggan (1976) injected six subjects with indometacin, and followed
# its plasma concentration for eight hours. The drug is eliminated from the plasma, and moves to the tissues
# and back.
#
# The first sample is at 15 minutes, so `domain` reaches back to the injection, when the tissues hold nothing.
# The plasma's initial value is estimated for each subject. The concentrations span a factor of fifty, so
# `transform` tries noise in proportion to them.

# %%
indometh = rbridge.run_r("""
indometh <- transform(as.data.frame(datasets::Indometh), Subject = as.integer(as.character(Subject)))
invisible(indometh)
""")
injected = qp.ODE({"conc": "k21*tissue - (k10 + k12)*conc", "tissue": "k12*conc - k21*tissue"})
options = {"group": "Subject", "domain": (0, None), "initial": {"tissue": 0}}
plain = qp.QLPSpline(injected, indometh, **options).fit()
logged = qp.QLPSpline(injected, indometh, transform={"conc": "log"}, **options).fit()
print(logged.summary())

# %% alt="Indometacin in the plasma and the tissues of six subjects"
logged.plot()
plt.show()

# %% [markdown]
# `llf` and `aic` are for the data as given, so they compare fits across transforms. The residuals tell the
# same story: without the logarithm, their spread grows with the concentration.

# %% alt="Residuals against fitted values, with and without the logarithm"
figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), sharey=True)
for axes, (name, fit) in zip(panels, {"No transform": plain, "Logarithm": logged}.items(), strict=True):
    axes.axhline(0, color="0.6", lw=1)
    axes.semilogx(fit.fittedvalues["conc"], fit.resid["conc"] / fit.sigma["conc"], "o", ms=3.5)
    axes.set(title=f"{name}: AIC {fit.aic:.1f}", xlabel="fitted concentration, µg/mL")
panels[0].set_ylabel("residual / σ")
plt.show()

# %% [markdown]
# The solution is a sum of two exponentials, which `nls` can fit on the same scale.

# %%
by_nls = rbridge.run_r("""
remaining <- function(t, k10, k12, k21) {
  total <- k10 + k12 + k21
  rate <- (total + c(1, -1) * sqrt(total^2 - 4 * k10 * k21)) / 2
  ((rate[1] - k21) * exp(-rate[1] * t) + (k21 - rate[2]) * exp(-rate[2] * t)) / (rate[1] - rate[2])
}
fit <- nls(log(conc) ~ log(level[Subject] * remaining(time, k10, k12, k21)), indometh,
           start = list(k10 = 1, k12 = 0.5, k21 = 0.3, level = rep(2.5, 6)))
rates <- coef(summary(fit))[1:3, ]
invisible(data.frame(of = rownames(rates), nls = rates[, 1], se = rates[, 2]))
""").set_index("of")

# %% tags=["quiet"]
table = pd.concat({"qlpspline": logged.params, "s.e.": logged.bse}, axis=1).join(by_nls).rename_axis("of")
report.show(table.rename(columns={"se": "s.e., nls"}), "Indometacin: rates per hour")
