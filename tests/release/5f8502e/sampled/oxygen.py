"""A Bayesian's script: priors, a posterior that is saved, and what follows from its draws."""

from scipy import stats

import qlpspline as qp

# Marske's measurements of oxygen demand (1967).
data = {"time": [1, 2, 3, 4, 5, 7], "demand": [8.3, 10.3, 19.0, 16.0, 15.6, 19.8]}
model = qp.QLPSpline(
    qp.ODE({"demand": "k*(top - demand)"}),
    data,
    domain=(0, None),
    initial={"demand": 0},
    priors={"k": "lognormal(-1, 0.5)", "top": stats.lognorm(0.5, scale=20)},
)
results = model.fit()
results.sample(4000, seed=1, n_jobs=1, progress=False).save("oxygen.json")
posterior = qp.load("oxygen.json")
assert posterior.converged and isinstance(posterior.notes, tuple)
assert list(posterior.draws) == list(posterior.summary().index) == ["k", "top", "sigma"]
assert len(posterior.draws) == 4000
figures = [posterior.plot(0.1), posterior.plot_pairs(["k", "top"])]

numbers = {
    "quantiles": posterior.draws.quantile([0.1, 0.5, 0.9]),
    "means and deviations": posterior.summary(alpha=0.1).iloc[:2, :2],
    "half life": posterior.derive({"half": "log(2)/k"}, alpha=0.2),
    "bands": posterior.get_prediction([2.5]).summary_frame(0.2),
    "forecast": posterior.get_forecast([10]).summary_frame(0.2),
}
