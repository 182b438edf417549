"""method="auto", and the same fit again from a finished one."""

from dataclasses import replace

import numpy as np

from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import require_room
from qlpspline.core.collocation.grid import Grid
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.scales import ceiling, saturation, sizes_of
from qlpspline.core.problem import Problem
from qlpspline.fitting.initialise.dispersion import without_signs
from qlpspline.fitting.initialise.routes import solution_near
from qlpspline.fitting.initialise.starts import Starts
from qlpspline.fitting.laplace.drift_fit import fit_marginal, refit_marginal
from qlpspline.fitting.laplace.mixed_fit import refit_mixed
from qlpspline.fitting.multistart.search import search
from qlpspline.fitting.objectives.imposed import descend, finished, unfinished
from qlpspline.fitting.optimise.coordinates import Coordinates
from qlpspline.fitting.optimise.solutions import Solutions
from qlpspline.fitting.penalised.algorithm import Scheme, iterate
from qlpspline.fitting.penalised.finite import fit_finite
from qlpspline.fitting.uncertainty.serial import drift_pvalue

from .options import Compliance, Options
from .result import Estimate, FitError
from .trace import Trace

_MOST_REFIT_ITERATIONS = 200


def fit_auto(starts: Starts, options: Options) -> Estimate:
    if options.compliance.is_marginal:
        found = fit_marginal(starts, options)
        return found if found.failure else found.amended(drift_pvalue=drift_pvalue(found))
    if options.basis is not None:
        require_room(starts.problem, options.basis, banded=True)
    found = search(starts, options)
    is_unlimited = _is_unlimited(options.compliance, found)
    pvalue = drift_pvalue(found) if is_unlimited and not found.failure else np.nan
    if options.basis is None and is_unlimited:
        return _unsigned(found.amended(drift_pvalue=pvalue))
    finite = fit_finite(found, starts, options)
    return finite.amended(outcomes=found.outcomes, doubt=found.doubt, drift_pvalue=pvalue)


def _unsigned(found: Estimate) -> Estimate:
    theta = without_signs(found.step.point) if found.problem.likelihood else found.theta
    if np.array_equal(theta, found.theta):
        return found
    return replace(
        found, theta=theta, outcomes=(found.outcomes[0]._replace(theta=theta), *found.outcomes[1:])
    )


def _is_unlimited(choice: Compliance, found: Estimate) -> bool:
    """Once the knots are fine enough, Schall's rule raises γ without limit; and a vast γ is as good."""
    if choice.is_default:
        return True
    highest = np.minimum(ceiling(found.step.point, found.weights), saturation(found.problem, found.weights))
    return bool(((choice.values >= highest) | (choice.selected & (choice.rule == "schall"))).all())


def refit(
    estimate: Estimate, problem: Problem, theta: Array | None = None, corrected: bool = True
) -> Estimate:
    """The fit of a problem with other values or bounds, from an estimate. Only "ml" selects γ again.

    The knots are refined as needed, but the result is not checked against an integrator.
    Raises FitError where it finds nothing to show.
    """
    theta = np.clip(estimate.theta if theta is None else theta, problem.low, problem.high)
    if estimate.population:
        return refit_mixed(estimate, problem, theta)
    if estimate.marginal:
        return refit_marginal(estimate, problem, theta)
    basis, weights, trace = estimate.basis, estimate.weights, Trace(_MOST_REFIT_ITERATIONS)
    point = Point(Grid(problem, basis, basis.jointed), estimate.coefs.copy(), theta)
    if not point.defined:
        raise FitError
    if weights.limit:
        coordinates = Coordinates.by_factors(problem, sizes_of(theta))
        solutions = Solutions(problem, coordinates, trace, estimate.edf + len(theta))
        current = solution_near(solutions, point, weights.state_scale)
        found = finished(solutions, *descend(solutions, current)) if current else None
    else:
        end = iterate(point, weights, Scheme(Compliance(weights.compliance), corrected=corrected), trace)
        found = (
            Estimate.at(end.step, records=trace.records) if end.step else unfinished(point, weights, trace)
        )
    if found is None:
        raise FitError
    return found
