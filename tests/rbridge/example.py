"""The Python example. As a script it writes the same numbers as example.R."""

import numpy as np

import qlpspline as qp


def fit():
    ode = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
    return qp.QLPSpline(ode, qp.datasets.lynx_hare(), time="year").fit()


def numbers(results):
    parts = results.params, results.cov_params(), results.conf_int(), results.sigma["hare"], results.llf
    return np.concatenate([np.ravel(part, order="F") for part in (*parts, results.fittedvalues)])


if __name__ == "__main__":
    results = fit()
    print(qp.__file__, results.summary(), sep="\n")
    results.plot().savefig("fit.png")
    np.savetxt("numbers.txt", numbers(results))
