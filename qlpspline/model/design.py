"""What the user stated, checked: the equations, the data and the options."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import qlpspline._arguments as arguments
from qlpspline._errors import InputError
from qlpspline.core.basis import Basis
from qlpspline.core.problem import Problem
from qlpspline.data import Table, read_table
from qlpspline.equations.expressions import new_names
from qlpspline.equations.system import System
from qlpspline.model.assembly import assemble, given_basis
from qlpspline.model.specification import Specification, read_initial, read_observe, specify

_FOR_TABLE = ("time", "time_unit", "domain", "weights", "group", "inputs")
"""The arguments that say how to read the data. The table holds their whole effect."""


@dataclass(frozen=True, eq=False)
class Design:
    system: System
    table: Table
    spec: Specification
    problem: Problem = field(init=False)
    """The same in arrays, for the layers below."""
    labels: tuple[str, ...] = field(init=False)
    """The name of each entry of θ."""

    def __post_init__(self) -> None:
        spec, groups = self.spec, self.table.group_labels or ()
        labels = ([f"{name}[{g}]" for g in groups] if name in spec.varying else [name] for name in spec.free)
        object.__setattr__(self, "labels", tuple(label for own in labels for label in own))
        object.__setattr__(self, "problem", assemble(self.system, self.table, spec))

    def revised(self, **changes: Any) -> "Design":
        """The design with some options changed, and all others carried over."""
        options = self.spec.options | changes
        return replace(self, spec=specify(self.system, self.table, self.spec.parameters, options))

    def basis(self, default_knots: int | None = None) -> Basis | None:
        """The splines on the user's knots, or on the default; None where the fit is to place them."""
        knots = default_knots if self.spec.knots is None else self.spec.knots
        degree = self.spec.degree or (5 if knots is None else 3)
        for condition in self.spec.conditions:
            if condition.deriv > degree:
                raise InputError(
                    f"A condition is on derivative {condition.deriv} of {condition.state!r}, but the splines "
                    f"have degree {degree}. Give a higher degree."
                )
        return None if knots is None else given_basis(self.problem, knots, degree)


def read_design(system: System, data: Any, given: Mapping[str, Any]) -> Design:
    """From the keyword arguments of `QLPSpline`."""
    options = dict(given)
    layout = {name: options.pop(name) for name in _FOR_TABLE}
    observe, initial = read_observe(given["observe"], system), read_initial(given["initial"], system)
    parameters = system.params + new_names(observe, system.states + system.params + system.inputs, "observe")
    in_initial = new_names(initial, parameters, "initial")
    table = read_table(
        data,
        states=system.states,
        observed=list(observe),
        transform=arguments.mapping(given["transform"], "transform") or None,
        given_inputs=layout.pop("inputs"),
        inputs=system.inputs,
        maybe_constants=in_initial,
        starts_at_first_row=bool(initial),
        **layout,
    )
    parameters += tuple(name for name in in_initial if name not in table.constants)
    return Design(system, table, specify(system, table, parameters, options))
