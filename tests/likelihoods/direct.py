"""Maximum likelihood on a closed form, with SciPy's densities and a general optimiser."""

import numpy as np
from scipy.optimize import minimize


def maximum(loglike, start):
    """The estimates, their errors from the observed information, and the log-likelihood."""
    names, size = list(start), np.array(list(start.values()), float)

    def cost(x):
        with np.errstate(all="ignore"):
            return np.nan_to_num(-np.sum(loglike(**dict(zip(names, x * size, strict=True)))), nan=1e100)

    x = minimize(
        cost,
        np.ones(len(size)),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9, "maxfev": 20_000},
    ).x
    steps = 1e-4 * np.eye(len(x))
    hessian = [
        [cost(x + a + b) - cost(x + a - b) - cost(x - a + b) + cost(x - a - b) for a in steps] for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-8))) * np.abs(size)
    return dict(zip(names, x * size, strict=True)), dict(zip(names, errors, strict=True)), -cost(x)


def assert_maximum(results, loglike, start, error=0.15):
    """A σ that has no name in the model is called "sigma" here."""
    params, errors, llf = maximum(loglike, start)
    # The reported σ allows for the degrees of freedom, and the maximum does not.
    found = {"sigma": results.sigma.iloc[0] * np.sqrt(results.df_resid / results.nobs), **results.params}
    assert results.converged
    assert max(abs(found[name] - params[name]) / errors[name] for name in params) < 0.03
    np.testing.assert_allclose(results.bse, [errors[name] for name in results.params.index], rtol=error)
    return llf
