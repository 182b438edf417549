# %% [markdown]
# # A population analysis, from R
#
# Twelve people each took one dose of theophylline, and their blood was sampled eleven times over a day. The
# data are R's own `Theoph`, from a study by Robert Upton (Boeckmann, Sheiner and Beal, 1994). The drug is
# absorbed from the gut at the rate `ka`, spreads through a volume `V`, and is cleared from `CL` litres in an
# hour. All three differ between people, so we name them in `random`.

# %% tags=["quiet"]
from support.r import show_r

show_r("""
library(qlpspline)
fit <- qlpspline(list(gut ~ -ka * gut, body ~ ka * gut - CL / V * body), Theoph,
                 time = "Time", group = "Subject", initial = list(gut ~ Dose * Wt, body ~ 0),
                 observe = conc ~ body / V, random = ka + CL + V ~ 1, start = c(ka = 1, CL = 3, V = 30))
fit
""")

# %% [markdown]
# Absorption varies most, by about 63% from one person to the next. The shrinkage is small, since eleven
# samples say much about each person. The parts of the fit have the names that nlme gives them.

# %% tags=["quiet"]
show_r("""
head(coef(fit), 3)
VarCorr(fit)
derive(fit, half_life ~ log(2) * V / CL)
""")

# %% alt="Twelve panels, each with a person's data, own curve and the typical curve" tags=["quiet"]
show_r('plot(fit, "subjects")', plot_height=560)

# %% [markdown]
# ## Does weight matter?
#
# A trend in the deviations would suggest that weight belongs in the model.

# %% alt="The deviations of ka, CL and V against weight" tags=["quiet"]
show_r('plot(fit, "ranef", covariate = "Wt")', plot_height=260)

# %% [markdown]
# The volume seems to grow with weight. To test that, we let it follow a power of the weight. A second test
# asks whether the deviations are correlated.

# %% tags=["quiet"]
show_r("""
heavy <- update(fit, body ~ ka * gut - CL / volume * body, define = volume ~ V * (Wt / 70)^power,
                observe = conc ~ body / volume, inputs = "Wt")
anova(fit, heavy)[2, ]
correlated <- update(fit, random_cov = "full")
VarCorr(correlated)
c(AIC(fit), AIC(heavy), AIC(correlated))
""")

# %% [markdown]
# Twelve people give little evidence for the weight. They do show that clearance and volume go together, so
# that the half-life is nearly the same in everyone.
#
# ## Could the model have made these data?
#
# The lines are percentiles of the measurements, and the bands are where simulated studies put them.

# %% alt="Percentiles of the data inside their simulated ranges" tags=["quiet"]
show_r('plot(correlated, "vpc")', plot_height=380)

# %% [markdown]
# Last, here is where the concentration of a new person would lie, at the dose and weight of the first.

# %% tags=["quiet"]
show_r("""
bands <- predict(correlated, c(1, 6, 24), group = 1, subject = "new", interval = "confidence")
bands[bands$variable == "conc", ]
""")
