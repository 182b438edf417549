"""The right-hand side along a spline, from which it reads any earlier states.

A term y = x(t − τ) changes by δx(t − τ) − x′(t − τ) δτ. The first part ties a row to an earlier knot
interval, and the second joins its derivatives by θ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlpspline.core.arrays import Array, Scalars
from qlpspline.core.problem import Problem
from qlpspline.core.splines.basis import Basis

Rates = Callable[[Array, Array, Array, Scalars], Array]
"""The jet of f, from times [chunk, point], their groups, the states as they are held, and the inputs."""


class Lagged(NamedTuple):
    """f at points [chunk, point], with what it owes to each term."""

    jet: Array
    by_terms: Array
    """[chunk, point, d, term]: the derivatives by the earlier states, as those are held."""
    interval: Array
    """[chunk, point, term]: the one that holds each earlier time."""
    splines: Array
    """[chunk, point, term, B-spline]: the values there."""


class Past(NamedTuple):
    """The curves from which a problem with delays reads its earlier states."""

    problem: Problem
    basis: Basis
    coefs: Array
    theta: Array

    def lagged(self, times: Array, group: Array, states: Array, inputs: Scalars) -> Lagged:
        problem, basis, coefs, theta = self
        delays, every, d = problem.delays, np.arange(problem.n_groups), problem.n_states
        assert delays is not None
        given = problem.parameters(theta, every), problem.forcings.constants(every), len(every)
        lengths, start = delays.jet(*given)[group, None], problem.domain[group, 0, None, None]
        earlier = np.fmin(np.fmax(times[..., None] - lengths[..., -1], start), times[..., None])
        flat, owner = earlier.ravel(), np.repeat(group, earlier[0].size)
        interval = basis.locate(flat, owner)
        splines, slopes = (
            basis.values(flat[:, None], interval, k).reshape(*earlier.shape, -1) for k in (0, 1)
        )
        interval = interval.reshape(earlier.shape)
        local = coefs[basis.index[interval], delays.states[:, None]]
        held = (splines * local).sum(-1)
        speeds = np.where((earlier > start) & ~basis.is_jump[interval], (slopes * local).sum(-1), 0.0)
        is_logged = np.isin(delays.states, problem.process.logged)
        terms = np.where(is_logged, np.exp(held * is_logged), held)
        arguments = np.concatenate([states, terms], -1), problem.parameters(theta, group), inputs
        whole = delays.rates.jet(times, *arguments)
        by_terms = whole[..., d : d + len(is_logged)] * np.where(is_logged, terms, 1.0)[..., None, :]
        jet = np.concatenate([whole[..., :d], whole[..., d + len(is_logged) :]], -1)
        jet[..., d:-1] -= (by_terms * speeds[..., None, :]) @ lengths[..., :-1]
        return Lagged(jet, by_terms, interval, splines)


def rates_along(problem: Problem, basis: Basis, coefs: Array, theta: Array) -> Rates:
    """f for any problem, with any earlier states taken from these curves."""
    if problem.delays is None:
        return present_rates(problem, theta)
    return lambda *given: Past(problem, basis, coefs, theta).lagged(*given).jet


def present_rates(problem: Problem, theta: Array) -> Rates:
    """f for a problem without delays."""
    return lambda times, group, states, inputs: problem.process.jet(
        times, states, problem.parameters(theta, group), inputs
    )
