"""The state of a fit in progress, for `callback` and `disp`."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qlpspline._errors import InputTypeError
from qlpspline.core.arrays import Array
from qlpspline.core.splines.basis import Basis
from qlpspline.fitting.driver import Observer, Record
from qlpspline.model.curves import predict
from qlpspline.model.design import Design


def precision_of(design: Design, record: Record) -> Array:
    """Each column's τ in one iteration; NaN under a likelihood, whose noise is among the parameters."""
    return record.weights.precision + (np.nan if design.problem.likelihood else 0.0)


class Iteration:
    """One iteration: its `number`, `params`, weighted `ssr`, `compliance`, `precision` and curves."""

    def __init__(self, design: Design, number: int, basis: Basis, coefs: Array, record: Record) -> None:
        self._design, self._basis, self._coefs, self._theta = design, basis, coefs.copy(), record.theta
        self.number = number
        self.params = pd.Series(record.theta[design.shown], index=list(design.labels), copy=True)
        self.ssr = float(record.column_ssr.sum())
        self.compliance = pd.Series(
            record.compliance[design.stated], index=list(design.system.states), copy=True
        )
        self.precision = pd.Series(precision_of(design, record), index=list(design.table.columns), copy=True)

    def predict(
        self, times: Any = None, deriv: int = 0, *, group: Any = None, at: Any = None
    ) -> pd.DataFrame:
        """The curves at this iteration, as `QLPSplineResults.predict` gives the final ones."""
        return predict(self._design, self._basis, self._coefs, self._theta, times, deriv, group, at)

    def __repr__(self) -> str:
        values = "  ".join(f"{name} {value:.6g}" for name, value in self.params.iloc[:8].items())
        return f"{self.number:4d}  ssr {self.ssr:<11.6g} compliance {np.min(self.compliance):<9.3g} {values}"


def make_observer(
    callback: Callable[[Iteration], object] | None, disp: bool
) -> Callable[[Design], Observer] | None:
    """The observer of each design that a fit goes through; None if nobody is watching."""
    if callback is not None and not callable(callback):
        raise InputTypeError(f"callback must be a function, not a {type(callback).__name__}.")
    if callback is None and not disp:
        return None
    numbers = itertools.count(1)

    def observe(design: Design, basis: Basis, coefs: Array, record: Record) -> bool:
        iteration = Iteration(design, next(numbers), basis, coefs, record)
        if disp:
            print(iteration)
        answer = None if callback is None else callback(iteration)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return lambda design: partial(observe, design)
