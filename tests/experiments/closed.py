"""Least squares on a closed form or a restarted integrator, which shares nothing with the package."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares


def noisy(values, sigma, seed=0):
    return values + np.random.default_rng(seed).normal(0, sigma, np.shape(values))


def assert_least_squares(results, curve, measured, *starts, errors=True):
    """`curve` takes the parameters by name. A start may have further unknowns, such as initial values."""
    names, measured = list(starts[0]), np.ravel(measured)

    def residuals(values):
        return np.ravel(curve(**dict(zip(names, values, strict=True)))) - measured

    ends = [least_squares(residuals, list(start.values()), x_scale="jac", xtol=1e-12) for start in starts]
    best = min(ends, key=lambda end: end.cost)
    own = [names.index(name) for name in results.params.index]
    se = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (len(measured) - len(names)))
    assert results.converged
    assert np.abs((results.params - best.x[own]) / se[own]).max() < 0.05
    np.testing.assert_allclose(results.ssr, 2 * best.cost, rtol=2e-3)
    if errors:
        np.testing.assert_allclose(results.bse, se[own], rtol=0.02)


def restarted(slope, state, times, jumps):
    """From time zero. `jumps` maps each time to a function of the states. A measurement comes before it."""
    path, state = np.tile(np.array(state, float), (len(times), 1)), np.array(state, float)
    for begin, end in pairwise(sorted({0.0, *jumps, times[-1]})):
        state = np.array(jumps[begin](state), float) if begin in jumps else state
        piece = solve_ivp(slope, (begin, end), state, "DOP853", dense_output=True, rtol=1e-10, atol=1e-12)
        if (inside := (times > begin) & (times <= end)).any():
            path[inside] = piece.sol(times[inside]).T
        state = piece.y[:, -1]
    return path


def boluses(times, at, amounts, k):
    since = np.asarray(times)[:, None] - np.asarray(at)
    return (amounts * np.exp(-k * np.maximum(since, 0)) * (since > 0)).sum(1)


def infusions(times, at, amounts, duration, k):
    since = np.asarray(times)[:, None] - np.asarray(at)
    filled = -np.expm1(-k * np.clip(since, 0, duration)) / (k * duration)
    return (amounts * filled * np.exp(-k * np.maximum(since - duration, 0))).sum(1)
