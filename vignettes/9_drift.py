# %% [markdown]
# # Equations that are only roughly right
#
# No real population follows its equations exactly. This page sets four ways of fitting such data side by
# side.
#
# - The **default** imposes the ODE, and takes all scatter for measurement noise.
# - **Schall's rule**, in the paper's Algorithm 1, lets the curves depart from the ODE by an amount that it
#   picks.
# - **Generalised profiling** lets them depart by an amount λ that you pick.
# - **`compliance="ml"`** treats the departure as process noise, and estimates it by maximum likelihood.
#
# ## Lynx and hares
#
# The default fit says that something is wrong.

# %%
import matplotlib.pyplot as plt
import numpy as np

import qlpspline as qp
import rbridge

ode = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
pelts = qp.datasets.lynx_hare()
model = qp.QLPSpline(ode, pelts, time="year")
default = model.fit()
print(*default.notes)

# %%
drifting = model.fit(compliance="ml")
print(drifting.summary())

# %% [markdown]
# Each species strays from its equation by about three thousand pelts in a year. Here are all four fits.
# Schall's rule has the paper's settings, and profiling is given the λ that the likelihood chose, which is
# γσ².

# %%
start = [0.547, 0.028, 0.843, 0.026]
weight = drifting.compliance * drifting.sigma**2
on_knots = qp.QLPSpline(ode, pelts, time="year", knots=200)
fits = {
    "default": default,
    "Schall's rule": on_knots.fit(start, method="paper", start_compliance=1e3, start_precision=0.01),
    "profiling": rbridge.profile(ode, pelts, time="year", start_params=start, compliance=weight.to_dict()),
    '`compliance="ml"`': drifting,
}

# %% tags=["quiet"]
import warnings

import pandas as pd
from support import report, studies

table = pd.DataFrame({name: report.estimates(fit) for name, fit in fits.items()}).T
report.show(table.rename_axis("method"), "Estimate (standard error)")

# %% [markdown]
# The forecasts differ more than the estimates. The default's band knows only that the parameters are
# uncertain. The other also knows that the coming years will bring their own surprises.

# %% alt="The forecast of hares, with a narrow band by default and a wide one with process noise"
years = np.linspace(1900, 1928, 281)
figure, panels = plt.subplots(1, 2, figsize=(9, 3), sharey=True)
for axes, results, title in zip(panels, (default, drifting), ("default", 'compliance="ml"'), strict=True):
    band = results.get_forecast(years).summary_frame().loc["hare"]
    axes.fill_between(years, band["mean_ci_lower"], band["mean_ci_upper"], alpha=0.25, lw=0)
    axes.plot(years, band["mean"])
    axes.plot(pelts["year"], pelts["hare"], "o", color="0.15", ms=3.5)
    axes.set(title=title, xlabel="year", ylim=(0, 125))
panels[0].set_ylabel("hare")
plt.show()

# %% [markdown]
# ## A simulation, where the truth is known
#
# The same equations now have a process noise of 1.5 in each species, and are measured yearly for 25 years
# with a standard deviation of 2. Profiling gets λ = σ²/1.5², which it could not know in practice. The
# code is in [this page's source](9_drift.py).

# %% tags=["quiet"]
truth = pd.Series({"beta": 0.55, "zeta": 0.028, "delta": 0.8, "eta": 0.024})


def simulated(rng, years=25, steps=200):
    """By Euler's method, with each species kept above 1."""
    (beta, zeta, delta, eta), x, rows = truth, np.array([30.0, 10.0]), []
    for kicks in 1.5 * rng.standard_normal((years + 1, steps, 2)) / np.sqrt(steps):
        rows.append(x + 2 * rng.standard_normal(2))
        for kick in kicks:
            x = np.maximum(x + x * np.array([beta - zeta * x[1], eta * x[0] - delta]) / steps + kick, 1.0)
    return pd.DataFrame(rows, columns=["hare", "lynx"]).assign(time=np.arange(years + 1.0))


methods = {
    "default": lambda data: qp.QLPSpline(ode, data).fit(truth),
    "Schall's rule": lambda data: qp.QLPSpline(ode, data, knots=200).fit(
        truth, method="paper", start_compliance=1e3, start_precision=0.01, maxiter=40
    ),
    "profiling": lambda data: rbridge.profile(ode, data, start_params=truth, compliance=2**2 / 1.5**2),
    '`compliance="ml"`': lambda data: qp.QLPSpline(ode, data).fit(truth, compliance="ml"),
}


def judged(method, rng):
    results = methods[method](simulated(rng))
    error = results.params - truth
    return {"square": ((error / truth) ** 2).mean(), "covered": (abs(error) < 1.96 * results.bse).mean()} | (
        {"own": results.conf_int().sub(truth, axis=0).prod(axis=1).lt(0).mean()}
        if method != "profiling"
        else {}
    )


rows = {}
for method in methods:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qp.QLPSplineWarning)  # The table counts the failures.
        run = qp.replicate(lambda rng, method=method: judged(method, rng), studies.repeats(40, 2), seed=1)
    means = run.table.mean().reindex(["square", "covered", "own"])
    rows[method] = {
        "error, %": 100 * np.sqrt(means["square"]),
        "± 1.96 s.e. covers, %": 100 * means["covered"],
        "`conf_int()` covers, %": 100 * means["own"],
        "failed": f"{len(run.failures)} of {len(run.table)}",
    }
report.show(pd.DataFrame(rows).T.rename_axis("method"), "Over the four parameters", digits=3)

# %% [markdown]
# The error is the root mean square, relative to the truth, of the fits that converged. Schall's rule fails
# where its γ collapses and the curves chase the points.
#
# Here the default's intervals do cover, because the drift inflates its σ. That is luck: on
# [other systems](../docs/calibration.md#drift) they cover as little as 15% of the time.
#
# ## Which to use when
#
# - Begin with the **default**. It is the fastest, and if its summary reports no drift you are done.
# - If it reports drift, first look for a missing term with `plot_diagnostics()`. If none shows, use
#   **`compliance="ml"`**. Use it from the start for field data and for forecasts.
# - Use **Schall's rule** to reproduce the paper. Its answer can depend on the knots and on where γ starts.
# - Use **profiling** to reproduce or compare with an analysis by CollocInfer.
#
# If you come from CollocInfer, `compliance="ml"` takes the place of choosing λ by forward prediction error.
# Both judge λ by how well the fit predicts data that it has not yet seen. The likelihood does so with every
# one-step prediction, each weighted by its own variance. It needs no grid of λ and no choice of how far to
# look ahead, it gives each equation its own λ, and its standard errors allow for the result.
