"""Least squares around an integrator: the independent answer that fits are held against."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import least_squares


@dataclass
class Reference:
    params: pd.Series
    bse: pd.Series
    ssr: float


def solve_least_squares(residuals, start, known_noise=False):
    """Minimise `residuals(values)`, where `values` maps the names in `start` to numbers."""
    names, scale = list(start), np.array([abs(value) or 1.0 for value in start.values()])

    def scaled(x):
        return np.ravel(residuals(dict(zip(names, x * scale, strict=True))))

    def jacobian(x):
        return np.column_stack([(scaled(x + 1e-6 * e) - scaled(x - 1e-6 * e)) / 2e-6 for e in np.eye(len(x))])

    x0 = np.array(list(start.values())) / scale
    fit = least_squares(scaled, x0, jacobian, method="lm", xtol=1e-8, ftol=1e-9, max_nfev=60)
    variance = 1.0 if known_noise else 2 * fit.cost / (len(fit.fun) - len(names))
    errors = np.sqrt(variance * (np.linalg.pinv(fit.jac, 1e-12) ** 2).sum(1)) * scale
    return Reference(pd.Series(fit.x * scale, names), pd.Series(errors, names), 2 * fit.cost)


def assert_matches(results, reference, shift=0.05, error=0.03):
    names = results.params.index
    assert results.converged
    assert (abs(results.params - reference.params[names]) / reference.bse[names]).max() < shift
    assert abs(results.bse / reference.bse[names] - 1).max() < error
