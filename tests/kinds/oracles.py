"""Solutions that share no code with the package, and a check of a fit against least squares around one."""

from bisect import bisect_left
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import qlpspline as qp


def by_steps(f, times, initial, delays, history=None, doses=None):
    """The method of steps from time zero, for f(t, x, [states a delay earlier]). Returns [time, state]."""
    doses, ends, pieces, state = doses or {}, [], [], np.array(initial, dtype=float)
    marks = np.array([0.0, *doses])
    for _ in range(3):
        marks = np.union1d(marks, np.add.outer(marks, delays))
    marks = np.union1d(marks, np.arange(0, max(times), min(delays)))
    marks = np.append(marks[(marks < max(times)) & (np.diff(marks, prepend=-1) > 1e-11)], max(times))

    def past(t):
        if t <= 0:
            return np.array(initial, dtype=float) if history is None else history(t)
        return pieces[min(bisect_left(ends, t), len(ends) - 1)](t)

    for begin, end in pairwise(marks):

        def rates(t, x, low=begin + 1e-12, high=end - 1e-12):
            t = min(max(t, low), high)
            return f(t, x, [past(t - delay) for delay in delays])

        state = state + doses.get(begin, 0.0)
        found = solve_ivp(rates, (begin, end), state, "DOP853", dense_output=True, rtol=1e-10, atol=1e-12)
        ends.append(end)
        pieces.append(found.sol)
        state = found.y[:, -1]
    return np.array([past(t) if t else initial for t in times], dtype=float)


def ball(times, g, e, height=10.0):
    """The height of a ball that is dropped at time zero."""
    start = np.sqrt(2 * height / g)
    found, speed = height - g * times**2 / 2, g * start
    while start < times.max():
        speed *= e
        since = times - start
        found = np.where(since > 0, speed * since - g * since**2 / 2, found)
        start += 2 * speed / g
    return found


def noisy(values, sigma, seed=0):
    return values + np.random.default_rng(seed).normal(0, sigma, np.shape(values))


def slopes(curve, values, times):
    steps = 1e-5 * np.diag(np.abs(values))
    return np.column_stack(
        [(curve(times, *values + h) - curve(times, *values - h)) / (2 * h.sum()) for h in steps]
    )


def assert_like_least_squares(results, curve, truth, data, ahead):
    """`curve(times, *values)` is the one observed column. Names in `truth` are parameters or free states."""
    (times, y), column = data.to_numpy().T, data.columns[1]
    best = least_squares(lambda values: curve(times, *values) - y, list(truth.values()), diff_step=1e-6)
    jacobian = slopes(curve, best.x, times)
    covariance = 2 * best.cost / (len(y) - len(truth)) * np.linalg.inv(jacobian.T @ jacobian)
    errors, names = np.sqrt(covariance.diagonal()), list(truth)
    assert results.converged
    found = pd.concat([results.params, results.initial])[names]
    assert np.abs((found - best.x) / errors).max() < 0.03
    np.testing.assert_allclose(pd.concat([results.bse, results.initial_bse])[names], errors, rtol=0.02)
    assert results.llf == pytest.approx(-len(y) / 2 * np.log(4 * np.pi * np.e * best.cost / len(y)), abs=0.02)
    asked = np.append(times[[3, len(times) // 2]], ahead)
    bands, jacobian = results.get_forecast(asked).summary_frame().loc[column], slopes(curve, best.x, asked)
    spread = np.sqrt(np.einsum("ik,kl,il->i", jacobian, covariance, jacobian))
    assert np.abs((bands["mean"] - curve(asked, *best.x)) / spread).max() < 0.1
    np.testing.assert_allclose(bands["mean_se"], spread, rtol=0.05)
    if column in results.model.ode.states:
        np.testing.assert_allclose(results.forecast(asked)[column], bands["mean"], rtol=1e-4)


def assert_serves(results, path, ahead):
    """Saving, a profile, the bootstrap and the figures all work, and agree with the fit."""
    results.save(path)
    loaded, name = qp.load(path), results.params.index[0]
    assert type(loaded.model.ode) is type(results.model.ode)
    assert loaded.summary().as_text() == results.summary().as_text()
    pd.testing.assert_frame_equal(
        loaded.get_forecast(ahead).summary_frame(), results.get_forecast(ahead).summary_frame(), rtol=1e-4
    )
    wald = results.conf_int().loc[name]
    np.testing.assert_allclose(results.profile(name).interval, wald, atol=0.2 * np.ptp(wald))
    refits = results.bootstrap(4, seed=0, progress=False)
    assert refits.n_failed == 0
    assert (refits.params[name] - results.params[name]).abs().max() < 5 * results.bse[name]
    assert results.plot().axes and results.plot_diagnostics().axes
    plt.close("all")


def assert_posterior_is_normal(results, ahead):
    """With ample data and flat priors, the posterior and its bands are those of the fit."""
    posterior = results.sample(800, seed=0, progress=False)
    draws = posterior.draws[results.params.index]
    assert posterior.converged
    assert ((draws.mean() - results.params) / results.bse).abs().max() < 0.35
    np.testing.assert_allclose(draws.std(), results.bse, rtol=0.2)
    drawn, plain = (each.get_forecast(ahead).summary_frame() for each in (posterior, results))
    assert ((drawn["mean"] - plain["mean"]).abs() <= 0.5 * plain["mean_se"]).all()
