"""A PDE's fit carried past its domain, and its fields at the start.

θ alone sets the solution, so a forecast is the same fit on a longer domain. A front may move on into elements
that the data never needed, so the mesh is checked and refined again for the longer record.
"""

import warnings
from dataclasses import replace

import numpy as np

from qlpspline._errors import InputError, QLPSplineWarning
from qlpspline.core.arrays import Array
from qlpspline.core.collocation.knots import from_edges
from qlpspline.core.ivp.batch import initial_states
from qlpspline.data import Table
from qlpspline.fitting.driver import solution_at
from qlpspline.model.curves import Points, group_codes, label_points, spread
from qlpspline.model.design import Design
from qlpspline.model.fit import Fit
from qlpspline.model.meshing import mesh_for, on_design

_FORECAST_ERROR, _NOTABLE = 5e-4, 5e-3
"""The root mean square over the space as a share of a state's range: the aim, and what gets a warning."""
_FIRST_INTERVALS = 8


def extended(fit: Fit, ahead: Array) -> Fit:
    """The fit with a domain that reaches these values of group + i·time."""
    table, estimate = fit.design.table, fit.estimate
    design = replace(fit.design, table=_widened(table, ahead))
    with np.errstate(all="ignore"):
        mesh, error = mesh_for(design, estimate, ahead, (_FORECAST_ERROR, _NOTABLE))
        found = _solved(fit, replace(design, mesh=mesh)) if mesh else None
    if found is None:
        raise InputError(
            f"The solution blows up before {table.axis.describe(ahead.imag.max())}. Give nearer times."
        )
    if error > _NOTABLE:
        message = (
            f"The forecast is right only to about {error:.1%} of the states' range, since it has a front too "
            "steep for any mesh to resolve."
        )
        warnings.warn(message, QLPSplineWarning, stacklevel=5)
    return found


def _widened(table: Table, ahead: Array) -> Table:
    """Past the data, each total starts again at each time that is asked for."""
    domain, rows = table.domain.copy(), np.column_stack([ahead.real, ahead.imag])
    np.maximum.at(domain[:, 1], ahead.real.astype(int), ahead.imag)
    return replace(
        table,
        domain=domain,
        idle=None if table.idle is None else np.vstack([table.idle, rows]),
        periods={column: np.vstack([own, rows]) for column, own in table.periods.items()},
    )


def _solved(fit: Fit, design: Design) -> Fit | None:
    estimate, old = on_design(fit.estimate, design), fit.estimate.basis
    problem, ends = estimate.problem, fit.design.table.domain[:, 1]
    new = np.linspace(ends, problem.domain[:, 1], _FIRST_INTERVALS, endpoint=False, axis=1).ravel()
    groups = np.append(old.group, np.arange(len(ends)).repeat(_FIRST_INTERVALS))
    estimate = replace(estimate, basis=from_edges(problem, np.append(old.left, new), groups, old.degree))
    if (
        point := solution_at(estimate, estimate.theta, initial_states(problem, estimate.theta[None])[0])
    ) is None:
        return None
    return replace(fit, design=design, estimate=replace(estimate, basis=point.grid.basis, coefs=point.coefs))


def starting_points(design: Design) -> Points:
    """Even places at the start of each group, whose index has no time."""
    table, space = design.table, design.system.space
    assert space is not None
    starts = label_points(table, table.domain[:, 0], group_codes(table, None), True)
    points = spread(design, starts, space.read_places(None))[1]
    return replace(points, index=points.index.droplevel(starts.index.nlevels - 1))
