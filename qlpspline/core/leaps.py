"""The states after each of a problem's `instants`, as the spline holds them, with their derivatives."""

import numpy as np

from .function import Array
from .problem import Problem
from .process import logarithms

_INCREMENT = 1e-7
"""As a share of the domain, for an amount that depends on the time of its event."""


def leap_jet(problem: Problem, before: Array, theta: Array) -> Array:
    """[instant, d, d + q + 1], from the states [instant, d]."""
    instants, process, d = problem.instants, problem.process, problem.n_states
    assert instants is not None
    time, parameters = instants.time[:, None], problem.parameters(theta, instants.group)
    natural = process.natural(before)

    def mapped(later: float) -> Array:
        inputs = problem.inputs(time + later, instants.group) if instants.maps else []
        jet = instants.jet(natural, parameters, inputs, later)
        jet[..., process.logged] *= natural[:, None, process.logged]
        return logarithms(jet, process.logged)

    def rates(states: Array, side: int) -> Array:
        at = time + side * problem.margin
        inside = np.maximum(at, problem.domain[instants.group, :1])
        inputs = problem.inputs(inside, instants.group)
        return process.jet(at, states[:, None], parameters, inputs)[:, 0, :, -1]

    jet = mapped(0.0)
    if instants.velocity is not None:
        saltation = (jet[..., :d] @ rates(before, -1)[..., None])[..., 0] - rates(jet[..., -1], 1)
        if instants.maps:
            increment = _INCREMENT * problem.duration + problem.margin
            saltation += (mapped(increment) - jet)[..., -1] / increment
        jet[..., d:-1] += saltation[..., None] * instants.velocity[:, None]
    return jet
