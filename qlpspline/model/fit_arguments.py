"""The arguments of `fit`, as the fitting layer takes them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qlpspline._errors import InputError, InputTypeError
from qlpspline.core.function import Array
from qlpspline.fitting.compliance import RULES
from qlpspline.fitting.estimate import Compliance
from qlpspline.fitting.mesh import Curves
from qlpspline.fitting.paper import PaperStart
from qlpspline.model import arguments

if TYPE_CHECKING:
    from qlpspline.model.model import QLPSpline


def read_compliance(given: Any, states: Sequence[str]) -> Compliance:
    if isinstance(given, str):
        return Compliance(np.full(len(states), np.nan), arguments.choice(given, RULES, "compliance"))
    if not arguments.is_labelled(given):
        return Compliance(arguments.spread(given, states, "state", "compliance"))
    found = arguments.by_name(given, states, "state", "compliance")
    rules = {arguments.choice(v, RULES, f"compliance[{s!r}]") for s, v in found.items() if isinstance(v, str)}
    if len(rules) > 1:
        raise InputError(
            f"compliance names the rules {', '.join(sorted(rules))}. Use one rule for all states."
        )
    numbers = {state: value for state, value in found.items() if not isinstance(value, str)}
    _require_all(found, states, "compliance")
    return Compliance(
        arguments.spread(numbers, states, "state", "compliance"), min(rules, default="schall"), each=True
    )


def _require_all(found: Any, names: Sequence[str], where: str) -> None:
    for name in names if arguments.is_labelled(found) else ():
        if name not in found:
            raise InputError(
                f"{where} has no value for {name!r}. Give one for each of {', '.join(names[:20])}."
            )


def read_paper_start(model: "QLPSpline", compliance: Any, precision: Any, states: Any) -> PaperStart:
    def complete(given: Any, names: Sequence[str], kind: str, where: str) -> Array | None:
        if given is None:
            return None
        values = arguments.spread(given, names, kind, where)
        _require_all(given, names, where)
        return values

    if states is None or isinstance(states, str):
        states = arguments.choice(states or "smooth", ("smooth", "constant"), "start_states")
    else:
        states = _curves(model, states)
    return PaperStart(
        complete(compliance, model.ode.states, "state", "start_compliance"),
        complete(precision, model._table.columns, "observed column", "start_precision"),
        states,
    )


def _curves(model: "QLPSpline", frame: Any) -> Curves:
    """Straight lines through a frame such as `predict` or `simulate` returns."""
    import pandas as pd

    from qlpspline.data import read_table

    if not isinstance(frame, pd.DataFrame):
        raise InputTypeError(
            'start_states must be "smooth", "constant" or a DataFrame with a column per state.'
        )
    table, states = model._table, model.ode.states
    name = table.axis.name
    times = frame[name] if name in frame.columns else frame.index.get_level_values(-1)
    columns = {state: frame[state].to_numpy() for state in states if state in frame.columns}
    if not columns:
        raise InputError(f"start_states has no column for any of the states: {', '.join(states[:20])}.")
    own = read_table(
        {" time": table.axis.to_numbers(times, "start_states"), **columns}, time=" time", states=states
    )
    owner = np.full(len(own.rows), -1)
    if table.group_name in (*frame.columns, *frame.index.names) and table.group_labels is not None:
        labels = frame.reset_index(allow_duplicates=True)[table.group_name]
        owner = pd.Index(table.group_labels).get_indexer(labels)[own.rows]

    def curves(times: Array, group: Array) -> Array:
        found = np.full((len(times), len(states)), np.nan)
        for each in np.unique(group):
            for column, values in zip(own.columns, own.values.T, strict=True):
                rows = ~np.isnan(values) & ((owner == each) | (owner < 0).all())
                if rows.any():
                    wanted = group == each
                    found[wanted, states.index(column)] = np.interp(
                        times[wanted], own.times[rows], values[rows]
                    )
        logged = model._problem.process.logged
        found[:, logged] = np.log(found[:, logged])
        return found

    return curves
