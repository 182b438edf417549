# %% [markdown]
# # Recovering a functional response, and testing a formula against it
#
# How much a grazer eats depends on how much food there is. That curve is its *functional response*, and it is
# usually assumed to have one of a few textbook shapes. Here we let the data draw it, and only then ask which
# formula will do. The abundances are simulated, so that we know the truth: the response is S-shaped, because
# the grazers ignore algae that are scarce.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import qlpspline as qp


def equations(intake, **options):
    rates = {"algae": "r*algae*(1 - algae/8) - eaten", "grazers": "0.6*eaten - m*grazers"}
    return qp.ODE(rates, define={"eaten": f"{intake}*grazers"}, **options)


sigmoid = "a*algae^2/(h^2 + algae^2)"
truth, rng, flasks = {"r": 1.0, "m": 0.3, "a": 1.0, "h": 1.5}, np.random.default_rng(1), []
for flask, start in enumerate([(0.3, 0.2), (7.0, 0.3), (2.0, 3.0)]):
    course = equations(sigmoid).simulate(np.arange(25), start, truth)
    flasks.append((course * rng.lognormal(0, 0.08, course.shape)).assign(flask=flask))
data = pd.concat(flasks).reset_index()
setup = {"group": "flask", "transform": {"algae": "log", "grazers": "log"}}

# %% [markdown]
# ## The response, without a formula
#
# We know only that nothing is eaten when there is nothing to eat, and that more food never means less intake.

# %%
response = qp.Smooth(monotone="increasing", through={0: 0})
unknown = equations("graze(algae)", inputs=["graze"])
free = qp.QLPSpline(unknown, data, inputs={"graze": response}, **setup).fit()
print(free.summary())

# %% [markdown]
# ## Two formulas
#
# Holling's type II response saturates, and his type III is the S-shaped one. The figure sets the best of each
# against the band. The ticks along the bottom show the abundances at which the data inform the response.

# %% alt="The estimated response with its band, which the type III curve follows and the type II one does not"
formulas = {"type II": "a*algae/(h + algae)", "type III": sigmoid}
fits = {name: qp.QLPSpline(equations(text), data, **setup).fit() for name, text in formulas.items()}
axes, algae = free.plot_smooths().axes[0], np.linspace(0, 7, 100)
for power, (name, fit) in enumerate(fits.items(), 1):
    a, h = fit.params[["a", "h"]]
    axes.plot(algae, a * algae**power / (h**power + algae**power), "--", color=f"C{power}", label=name)
axes.legend()
plt.show()

# %% [markdown]
# AIC charges the unknown function for its degrees of freedom, so it can be compared with the formulas.

# %%
print(pd.Series({name: fit.aic for name, fit in {"unknown": free, **fits}.items()}).round(1))

# %% [markdown]
# ## A test
#
# To test a formula, multiply its shape by an unknown factor, which takes the place of `a`. If the formula is
# right, that factor is a constant. We hold `h` at each formula's estimate, since the factor could stand in
# for it. That makes the test somewhat conservative.

# %%
for name, text in formulas.items():
    model = qp.QLPSpline(
        equations(text.replace("a*", "factor(algae)*"), inputs=["factor"]),
        data,
        inputs={"factor": qp.Smooth(positive=True)},
        fixed={"h": fits[name].params["h"]},
        **setup,
    )
    print(name, "p-value", round(model.fit().smooths.loc["factor", "pvalue"], 3))

# %% [markdown]
# The data reject the type II response, and have nothing against type III. With the formula in hand, its two
# parameters can be reported, and it can be trusted further beyond the data than the free curve can.
