# %% [markdown]
# # A wound that closes, and a bead that empties
#
# Both experiments here have a space as well as a time, so their models are partial differential equations.
# The data are simulated, so that we know the truth.
#
# ## Cells that close a wound
#
# A strip of 400 µm is scratched from a layer of cells, and their density is counted along a line across it
# every twelve hours. The cells wander with a diffusivity D of 300 µm² an hour, and divide at a rate r of 0.05
# an hour until they are crowded. The picture is symmetric, so we model one half of it, and nothing crosses
# either end.

# %%
import matplotlib.pyplot as plt
import numpy as np

import qlpspline as qp

wound = qp.PDE({"u": "D*dxx(u) + r*u*(1 - u)"}, space={"x": (0, 800)})
first, places = {"u": "before*(x > 200)"}, {"x": np.arange(25, 800, 50)}
truth = wound.simulate([0, 12, 24, 36, 48], {"u": "0.4*(x > 200)"}, {"D": 300, "r": 0.05}, at=places)
data = truth.drop(0).reset_index()
data["cells"] = np.random.default_rng(1).poisson(150 * data.pop("u"))

results = qp.QLPSpline(
    wound, data, domain=(0, None), initial=first, observe={"cells": "150*u"}, family="poisson"
).fit()
print(results.summary())

# %% [markdown]
# We gave no grid and no start. The summary says which mesh the fit came to, and how little a finer one would
# change. The density before the scratch is estimated with the two rates.

# %% alt="Profiles of the counts across the wound, series at some of the places, and maps of both"
results.plot()
plt.show()

# %% [markdown]
# A front of such cells travels at twice the root of D times r. That speed, in µm an hour, and the density in
# the middle of the wound after three days both come with their uncertainty.

# %%
print(results.derive({"speed": "2*sqrt(D*r)"}).round(2))
print(results.get_forecast([72], at={"x": [0]}).summary_frame().loc["u"].iloc[:, :4].round(3))

# %% [markdown]
# ## A drug that leaves a bead, from R
#
# A bead of radius 1 mm is loaded evenly and dropped into stirred water, which keeps its surface clean. Only
# the amount that has left is measured, so the data have no positions. The true diffusivity is 0.01 mm² an
# hour, and the load is 80 µg. The data are made from the series solution, which owes nothing to the mesh.

# %% tags=["quiet"]
from support.r import show_r

show_r("""
library(qlpspline)
set.seed(1)
bead <- data.frame(time = c(0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32))
left <- sapply(bead$time, function(t) 6 / pi^2 * sum(exp(-(pi * 1:200)^2 * 0.01 * t) / (1:200)^2))
bead$released <- 80 * (1 - left) + rnorm(12, sd = 1)

fit <- qlpspline(c ~ D * laplace(c), bead, space = list(r = c(0, 1)), geometry = "sphere",
                 boundary = list("r=1" = c ~ 0), domain = c(0, NA), initial = c(c = 1),
                 observe = released ~ load * (1 - mean(c)))
confint(fit)
predict(fit, 8, at = list(r = c(0, 0.5, 0.9)), interval = "confidence")
""")

# %% [markdown]
# The fit also gives what nobody measured, which is the concentration inside the bead.

# %% alt="The amount released with its data, and the concentration by radius and time" tags=["quiet"]
show_r("plot(fit)", plot_height=520)
