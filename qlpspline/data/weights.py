"""Every form of the `weights` argument to one array, with a weight per row and observed column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qlpspline._errors import InputError, unknown_name
from qlpspline.data.cells import to_floats
from qlpspline.data.names import match_names
from qlpspline.data.source import Column, Source, as_cells, quoted


def weight_columns(weights: Any) -> list[str]:
    """The columns of the data that `weights` names."""
    entries = weights.values() if isinstance(weights, Mapping) else [weights]
    return [entry for entry in entries if isinstance(entry, str)]


def read_weights(
    weights: Any, source: Source, found: Mapping[str, str], columns: Sequence[str], present: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Weights shaped like `present`, and zero where it is false, with notes on them."""
    result = present.astype(float)
    if weights is None:
        return result, []
    entries, notes = _by_column(weights, source, found, columns)
    for j, name in enumerate(columns):
        if name not in entries:
            continue
        where = "weights" if entries[name] is weights else f"weights of {name!r}"
        column = _per_row(entries[name], source, found, where)
        numbers = np.broadcast_to(to_floats(column, switches=True, finite=False), source.size)
        if (bad := (numbers < 0) | (present[:, j] & ~np.isfinite(numbers))).any():
            row = int(bad.argmax())
            fault = "missing" if np.isnan(numbers[row]) else "negative" if numbers[row] < 0 else "infinite"
            raise InputError(
                f"{column.place(row)}: the weight for {name!r} is {fault}. Give a positive number, or zero "
                "to leave the measurement out."
            )
        result[:, j] = np.where(present[:, j], numbers, 0.0)
    return result, notes


def _by_column(
    weights: Any, source: Source, found: Mapping[str, str], columns: Sequence[str]
) -> tuple[dict[str, Any], list[str]]:
    if isinstance(weights, pd.DataFrame | Mapping):
        entries = {str(key): entry for key, entry in weights.items()}
        if len(entries) < len(weights.keys()):
            raise InputError("weights: a column is named more than once. Keep one of each.")
        keys = match_names(columns, entries, "weights")
        # A frame computed from the data, such as 1 / data**2, also has the time and other columns.
        spare = source.columns if isinstance(weights, pd.DataFrame) and keys else ()
        for key in entries:
            if key not in keys.values() and key not in spare:
                raise unknown_name(key, "observed column", columns, "weights")
        return {name: entries[key] for name, key in keys.items()}, []
    if isinstance(weights, list | tuple) and weights and pd.api.types.is_list_like(weights[0]):
        weights = np.array(weights, dtype=object)
    if getattr(weights, "ndim", 1) != 2:
        return dict.fromkeys(columns, weights), []
    if weights.shape != (source.size, len(columns)):
        raise InputError(
            f"weights has shape {weights.shape}, but the data have {source.size} rows and the observed "
            f"columns are {quoted(columns)}. Give shape {(source.size, len(columns))}, or a weight per row."
        )
    notes = []
    if list(columns) != sorted(columns, key=lambda name: source.names.index(found[name])):
        notes.append(
            f"The columns of weights are taken in the model's order, {quoted(columns)}, which is not the "
            "data's. Give weights as a DataFrame or a mapping to name them."
        )
    return {name: weights[:, j] for j, name in enumerate(columns)}, notes


def _per_row(entry: Any, source: Source, found: Mapping[str, str], where: str) -> Column:
    if isinstance(entry, str):
        return source.column(found[entry])
    if isinstance(entry, pd.Series) and not entry.index.equals(source.index):
        comparable = entry.index.is_unique and entry.index.nlevels == source.index.nlevels
        if not (comparable and source.index.is_unique and source.index.isin(entry.index).any()):
            raise InputError(
                f"{where}: the index cannot be aligned with the data's. Use the data's index, or pass "
                ".to_numpy() to pair the weights with the rows by position."
            )
        entry = entry.reindex(source.index)
    cells = as_cells(entry, where)
    if not pd.api.types.is_list_like(entry):
        return Column(cells, where)
    if len(cells) != source.size:
        raise InputError(
            f"{where}: got {len(cells)} weights for {source.size} rows. Give one for each row of the data, "
            "or {column: weight} to weight whole columns."
        )
    return Column(cells, where, source.row)
