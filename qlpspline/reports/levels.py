"""What a fit's user must be told about the levels at which f jumps or an event acts."""

from collections.abc import Iterator

from qlpspline.core.collocation.crossings import obstacle
from qlpspline.core.ivp.accuracy import initial_sizes
from qlpspline.equations.simulation import AT_A_LEVEL
from qlpspline.model.fit import Fit

_RIDGE = 1e-6
"""This share of its curvature keeps a parameter that the data do not see where it is."""


def obstacle_to(fit: Fit) -> str:
    """Why there is no solution at the estimates, or where the data pull them; empty if there is one."""
    estimate, problem = fit.estimate, fit.design.problem
    if problem.triggers is None or estimate.drift:
        return ""
    joint, theta = estimate.step.joint, estimate.theta
    change = joint.minimise(_RIDGE * joint.diagonal, problem.low - theta, problem.high - theta)
    starts = estimate.held_initial
    pulled = starts + estimate.step.coefficient_change(change)[estimate.step.point.grid.starts]
    sizes = initial_sizes(problem.process.natural(estimate.coefs))
    for trial in ((theta, starts), (theta + change, pulled)):
        if (cause := obstacle(problem, *trial, sizes)) in AT_A_LEVEL:
            return f"where the data lead, the solution {AT_A_LEVEL[cause].format('within the record')}"
    return ""


def warnings(fit: Fit) -> Iterator[str]:
    problem = fit.estimate.problem
    if problem.triggers is None or fit.estimate.failure:
        return
    maps = [each.function for each in problem.events.maps] if problem.events else []
    tests = [event.when for event in fit.design.spec.events if event.when]
    for test, after in zip(tests, problem.triggers.maps, strict=True):
        if not any(each is after for each in maps):
            yield (
                f"The event with when={test!r} never acts on the fitted curves. It acts when its test turns "
                "true, and not where that holds from the start."
            )
