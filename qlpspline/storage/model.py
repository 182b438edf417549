"""The options and the data of a model, to and from JSON."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qlpspline.data import Table
from qlpspline.data.axis import TimeAxis
from qlpspline.model import Condition
from qlpspline.model.specification import Specification
from qlpspline.storage.labels import read_index, read_label, read_zone, write_index, write_label
from qlpspline.storage.values import Json, floats, number, option, positions, texts, typed, write


def write_options(spec: Specification) -> Json:
    return {
        "parameters": list(spec.parameters),
        "initial": spec.initial,
        "conditions": [
            {"state": c.state, "time": c.time, "value": c.value, "deriv": c.deriv, "weight": c.weight}
            for c in spec.conditions
        ],
        "bounds": {name: write(limits) for name, limits in spec.bounds.items()},
        "fixed": spec.fixed,
        "varying": list(spec.varying),
        "noise": spec.noise,
        "observe": spec.observe,
        "transform": spec.transform,
        "positive": list(spec.positive),
        "knots": spec.knots,
        "degree": spec.degree,
    }


def read_options(saved: Json, states: Sequence[str]) -> Specification:
    initial, bounds, transform = (typed(saved, key, dict) for key in ("initial", "bounds", "transform"))
    noise, knots = saved["noise"], saved["knots"]
    return Specification(
        parameters=texts(saved, "parameters"),
        initial={
            state: initial[state] if isinstance(initial[state], str) else number(initial, state)
            for state in sorted(initial, key=states.index)
        },
        conditions=tuple(
            Condition(option(c, "state", states), number(c, "time"), c["value"], c["deriv"], c["weight"])
            for c in typed(saved, "conditions", list)
        ),
        bounds={name: tuple(floats(bounds, name, 2).tolist()) for name in bounds},
        fixed=_numbers(typed(saved, "fixed", dict)),
        varying=texts(saved, "varying"),
        noise=_numbers(noise) if isinstance(noise, dict) else option(saved, "noise", ("pooled", "separate")),
        observe={column: typed(saved["observe"], column, str) for column in typed(saved, "observe", dict)},
        transform={column: option(transform, column, ("log", "sqrt")) for column in transform},
        positive=texts(saved, "positive"),
        knots=knots
        if knots is None or isinstance(knots, int)
        else tuple(floats(saved, "knots", -1).tolist()),
        degree=None if saved["degree"] is None else typed(saved, "degree", int),
    )


def _numbers(saved: Json) -> dict[str, float]:
    return {name: number(saved, name) for name in saved}


def write_data(table: Table) -> Json:
    axis, labels = table.axis, table.group_labels
    return {
        "time": {"name": write_label(axis.name), "unit": axis.unit, "origin": axis.origin, "zone": axis.zone},
        "group_name": write_label(table.group_name),
        "group_labels": None if labels is None else [write_label(label) for label in labels],
        "domain": write(table.domain),
        "constants": {name: write(values) for name, values in table.constants.items()},
        "columns": list(table.columns),
        "unused": list(map(str, table.unused)),
        "notes": list(table.notes),
        "times": write(table.times),
        "group": table.group.tolist(),
        "values": write(table.values),
        "weights": write(table.weights),
        "rows": table.rows.tolist(),
        "index": write_index(table.index),
    }


def read_data(saved: Json, inputs: dict[str, tuple[Any, ...]]) -> Table:
    time, labels, columns = saved["time"], saved["group_labels"], texts(saved, "columns")
    times, index = floats(saved, "times", -1, finite=True), read_index(saved["index"])
    n, groups = len(times), 1 if labels is None else len(labels)
    table = Table(
        axis=TimeAxis(read_label(time["name"]), time["unit"], time["origin"], read_zone(time["zone"])),
        times=times,
        group=positions(saved, "group", n, groups),
        group_name=read_label(saved["group_name"]),
        group_labels=None if labels is None else tuple(map(read_label, labels)),
        columns=columns,
        values=floats(saved, "values", n, len(columns)),
        weights=floats(saved, "weights", n, len(columns), finite=True),
        rows=positions(saved, "rows", n, len(index)),
        index=index,
        domain=floats(saved, "domain", groups, 2, finite=True),
        constants={
            name: floats(saved["constants"], name, groups) for name in typed(saved, "constants", dict)
        },
        inputs=inputs,
        unused=texts(saved, "unused"),
        notes=texts(saved, "notes"),
    )
    if (np.lexsort((times, table.group)) != np.arange(n)).any():
        raise ValueError("the data are out of order")
    table.axis.to_index(table.domain[0, 0])  # Raises now if the unit or the origin cannot be read.
    return table
