"""What the user must be told about the mesh of a PDE."""

import numpy as np

from qlpspline.equations.space.faults import shock
from qlpspline.model.fit import Fit
from qlpspline.model.meshing import fault_in, fitted_fields, rates_of


def failure(fit: Fit) -> str:
    """Why a fit has not converged in space, as the end of a sentence."""
    design, estimate = fit.design, fit.estimate
    if estimate.failure == "ill posed":
        return f"{fault_in(design, estimate)}."
    moved = f" by {estimate.mesh_shift:.2g} standard errors" if np.isfinite(estimate.mesh_shift) else ""
    if estimate.failure == "shock":
        cause = shock(rates_of(design), design.system.states, fitted_fields(design, estimate))
        return f"a finer mesh still moves the estimates{moved}, since {cause}."
    return (
        f"a finer mesh than {rates_of(design).mesh.describe()} still moves the estimates{moved}, or the "
        "curves, and the next would take too much memory or time. Look for thin layers or steep fronts, and "
        "fit a smaller part of the space."
    )


def mesh_line(fit: Fit) -> list[str]:
    """What the summary says of the mesh; nothing for an ODE."""
    if not fit.design.system.space:
        return []
    shift = fit.estimate.mesh_shift
    checked = [f"halving moves the estimates by {shift:.2g} s.e."] if np.isfinite(shift) else []
    return [rates_of(fit.design).mesh.describe(), *checked]
