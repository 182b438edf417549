"""An ecologist's script: the default fit, and everything that follows from it."""

import qlpspline as qp

ode = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
model = qp.QLPSpline(ode, qp.datasets.lynx_hare(), time="year")
seen = []
results = model.fit({"beta": 0.5}, callback=lambda step: seen.append((step.number, step.predict([1905]))))
assert results.model is model and model.ode is ode and results.converged
assert seen[0][0] == 1 and list(seen[-1][1]) == ["hare", "lynx"]
assert len(results.history) == results.n_iter
assert "beta" in results.summary().as_latex()

profile = results.profile("beta")
figures = [results.plot(), results.plot_phase(), profile.plot()]
numbers = {
    "params": results.params,
    "bse": results.bse,
    "covariance": results.cov_params(),
    "initial": [results.initial, results.initial_bse],
    "sigma": results.sigma,
    "statistics": [results.nobs, results.edf, results.df_resid, results.ssr, results.llf, results.aic],
    "wald": results.conf_int(0.1),
    "profile": [*profile.interval, profile.cutoff],
    "bands": results.get_prediction([1903.5, 1911]).summary_frame(),
    "slopes": results.predict([1902, 1905], deriv=1),
    "forecast": results.forecast([1921, 1925]),
    "bootstrap": results.bootstrap(8, seed=1, progress=False).params,
    "lack of fit": results.lack_of_fit(99, seed=1).pvalue,
    "tests": [results.t_test("beta = 0.4").tvalue[0], results.wald_test("beta = delta").fvalue],
    "sandwich": model.fit(results.params, cov_type="sandwich").bse,
    "simulated": ode.simulate([0, 3, 7], results.initial, results.params),
}
