"""The states after each of a problem's `events`, as the spline holds them, with their derivatives."""

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.model.process import logarithms
from qlpspline.core.problem import Problem

_INCREMENT = 1e-7
"""The step in time, as a share of the domain, for an amount that depends on the time of its event."""


def jump_jet(problem: Problem, before: Array, theta: Array) -> Array:
    """[instant, d, d + q + 1], from the states [instant, d]."""
    events, process, d = problem.events, problem.process, problem.n_states
    assert events is not None
    time, parameters = events.time[:, None], problem.parameters(theta, events.group)
    natural = process.natural(before)

    def mapped(later: float) -> Array:
        inputs = problem.inputs(time + later, events.group) if events.maps else []
        jet = events.jet(natural, parameters, inputs, later)
        jet[..., process.logged] *= natural[:, None, process.logged]
        return logarithms(jet, process.logged)

    def rates(states: Array, side: int) -> Array:
        at = time + side * problem.margin
        inside = np.maximum(at, problem.domain[events.group, :1])
        inputs = problem.inputs(inside, events.group)
        return process.jet(at, states[:, None], parameters, inputs)[:, 0, :, -1]

    jet = mapped(0.0)
    if events.velocity is not None:
        saltation = (jet[..., :d] @ rates(before, -1)[..., None])[..., 0] - rates(jet[..., -1], 1)
        if events.maps:
            increment = _INCREMENT * problem.duration + problem.margin
            saltation += (mapped(increment) - jet)[..., -1] / increment
        jet[..., d:-1] += saltation[..., None] * events.velocity[:, None]
    return jet
