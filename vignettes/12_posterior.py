# %% [markdown]
# # Three kinds of interval
#
# With plenty of data, the Wald interval, the profile interval and the posterior's agree. This page shows a
# small data set on which they do not, and why.
#
# The oxygen that a sample of stream water has used rises towards a limit `top` at a rate `k`. There are six
# measurements (Marske, 1967), which R has as `BOD`.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlpspline as qp

ode = qp.ODE({"demand": "k*(top - demand)"})
data = {"time": [1, 2, 3, 4, 5, 7], "demand": [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]}
setup = {"domain": (0, None), "initial": {"demand": 0}}
results = qp.QLPSpline(ode, data, **setup).fit()

# %% [markdown]
# ## The data alone set almost no limit
#
# A very high `k` gives a level line through the mean, which is a poor fit, but not an absurd one for six
# noisy points. So the likelihood never falls to zero. Under a flat prior that plateau holds infinite mass,
# and the sampler refuses to be trusted.

# %%
with warnings.catch_warnings(action="ignore"):
    print(results.sample(seed=1, progress=False).notes[0])

# %% [markdown]
# We do know something, though. Such rates lie between about 0.05 and 3 a day, and the limit is some tens of
# milligrams in a litre. Priors say so.

# %%
priors = {"k": "lognormal(-1, 1)", "top": "lognormal(3, 1)"}
posterior = qp.QLPSpline(ode, data, priors=priors, **setup).fit().sample(seed=1, progress=False)
intervals = {
    "Wald": results.conf_int(),
    "profile": results.conf_int(method="profile"),
    "posterior": posterior.draws[["k", "top"]].quantile([0.025, 0.975]).T.set_axis([0, 1], axis=1),
}
print(pd.concat(intervals, axis=1).rename(columns={0: "from", 1: "to"}).round(2))

# %% [markdown]
# ## Why they differ
#
# A slow rise to a high limit looks much like a fast rise to a low one, so the plausible values lie along a
# bent ridge.

# %% alt="The draws follow a bent ridge, which the Wald ellipse cuts across"
angle = np.linspace(0, 2 * np.pi, 200)
radius = (results.params["k"] - intervals["Wald"].loc["k", 0]) / results.bse["k"]
ellipse = np.linalg.cholesky(results.cov_params()) @ [np.cos(angle), np.sin(angle)]
figure, axes = plt.subplots(figsize=(6, 4))
axes.plot(posterior.draws["k"], posterior.draws["top"], ".", ms=2, alpha=0.4, label="posterior")
axes.plot(*(results.params.to_numpy()[:, None] + radius * ellipse), color="C1", label="Wald")
axes.set(xlabel="k", ylabel="top", xlim=(-0.15, 2), ylim=(8, 50))
axes.legend(markerscale=4)
plt.show()

# %% [markdown]
# - The **Wald interval** replaces the ridge by the ellipse that fits it at the estimate. It is symmetric, so
#   it includes negative rates, which the data rule out, and misses high limits, which they allow.
# - The **profile** follows the crest of the ridge until the fit has become significantly worse. It needs no
#   prior, and is the same whether we write the model in `k` or in its logarithm.
# - The **posterior** weighs the ridge's width as well as its height, and multiplies by the prior. It gives
#   a probability for any statement, and its bands allow for the bend.

# %% alt="The six measurements, with the posterior's curve and its band"
print("The chance that top is above 25:", (posterior.draws["top"] > 25).mean().round(2))
posterior.plot()
plt.show()

# %% [markdown]
# Use the Wald interval when the three agree, the profile when you would rather not state a prior, and the
# posterior when you have prior knowledge or need the uncertainty of a prediction.
