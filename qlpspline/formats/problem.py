"""What `read_petab` returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from qlpspline.api.model import QLPSpline
from qlpspline.api.ode import ODE


@dataclass(frozen=True, eq=False, repr=False)
class PEtabProblem:
    """A PEtab problem. Its `model` is `QLPSpline(ode, data, **options)`, so any option can be changed."""

    ode: ODE
    data: pd.DataFrame
    options: dict[str, Any]
    nominal: pd.Series
    """The nominal values of the estimated parameters that have one, on the linear scale."""
    model: QLPSpline = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", QLPSpline(self.ode, self.data, **self.options))

    def __repr__(self) -> str:
        return f"<PEtabProblem: {len(self.ode.states)} states; {self.model!r}>"
