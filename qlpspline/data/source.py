"""The caller's data behind one interface: columns by name, and the words that name a place in them."""

from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qlpspline._errors import InputError, InputTypeError, listed


class Column(NamedTuple):
    """Raw cells, which may be a view of the caller's, and how a message refers to them."""

    cells: Any  # a 1-D NumPy or pandas array
    title: str
    row: Callable[[int], str] | None = None
    header: str | None = None

    def place(self, position: int) -> str:
        return self.title if self.row is None else f"{self.title}, {self.row(position)}"


class Source:
    """A table whose named index levels count as columns."""

    def __init__(self, data: Any, where: str = "data", lines: Sequence[int] | None = None) -> None:
        self.frame = _as_frame(data, where)
        self.lines = lines
        """Where each row stands in its file, if it came from one."""
        self.index: pd.Index = self.frame.index
        self.size = len(self.index)
        labels = self.frame.columns.tolist()
        self._labels = {str(label): label for label in labels}
        self.columns = [str(label) for label in labels]
        if len(self._labels) < len(labels):
            twice = next(name for name in self.columns if self.columns.count(name) > 1)
            raise InputError(f"{where}: more than one column is named {twice!r}. Rename or drop all but one.")
        self._levels = {
            str(name): level
            for level, name in enumerate(self.index.names)
            if name is not None and str(name) not in self._labels
        }
        self.names = [*self.columns, *self._levels]

    def column(self, name: str) -> Column:
        if name in self._levels:
            cells = cells_of(self.index.get_level_values(self._levels[name]))
            return Column(cells, f"index {name!r}", self.row, name)
        return Column(cells_of(self.frame[self._labels[name]]), f"column {name!r}", self.row, name)

    def row(self, position: int) -> str:
        """A row by its index label, and by its position too where the two differ."""
        if self.lines is not None:
            return f"line {self.lines[position]}"
        label = self.index[position : position + 1].tolist()[0]
        if isinstance(label, int) and label == position:
            return f"row {position}"
        return f"row {shown(label)} (position {position})"


def cells_of(values: pd.Series | pd.Index) -> Any:
    """The array behind `values`: NumPy's where that loses nothing, else pandas' own."""
    return values.values if isinstance(values.dtype, np.dtype) else values.array


def as_cells(values: Any, where: str) -> Any:
    """A scalar or any 1-D sequence as an array of cells."""
    if isinstance(values, pd.Series | pd.Index):
        return cells_of(values)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, Mapping | Set):
        raise InputTypeError(f"{where} is a {type(values).__name__}. Give a list or an array.")
    if isinstance(values, np.ma.MaskedArray):
        missing = {"M": "NaT", "m": "NaT", "f": np.nan}.get(values.dtype.kind)
        cells = np.array(values.data, dtype=object if missing is None else None, ndmin=1)
        cells[np.ma.getmaskarray(values)] = missing
    elif hasattr(values, "__array__"):
        cells = np.atleast_1d(values)
    else:
        # As objects, since NumPy would turn [1, True] into numbers and [1, "a"] into text.
        cells = np.array(list(values) if pd.api.types.is_list_like(values) else [values], dtype=object)
    if cells.ndim != 1:
        raise InputError(f"{where} has shape {cells.shape}. Give a one-dimensional list or array.")
    return cells


def shown(cell: Any) -> str:
    """A cell as a message quotes it."""
    if isinstance(cell, np.number | np.bool_ | np.str_) and not isinstance(cell, np.timedelta64):
        cell = cell.item()
    text = repr(cell) if isinstance(cell, str) else str(cell)
    return text if len(text) <= 60 else f"{text[:57]}..."


def quoted(names: Any) -> str:
    return listed([shown(name) for name in names]) or "none"


def _as_frame(data: Any, where: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        if isinstance(data.columns, pd.MultiIndex):
            raise InputError(
                f"{where}: the columns have several levels. Give each column one name, as with "
                "data.columns = data.columns.get_level_values(0)."
            )
        return data
    if isinstance(data, Mapping):
        return _from_mapping(data, where)
    if isinstance(data, pd.Series):
        remedy = "Use data.to_frame(name), with the name of the state."
    elif hasattr(data, "to_pandas"):
        remedy = "Use data.to_pandas()."
    else:
        remedy = "Name the columns, as in {'time': t, 'x': x}."
    raise InputTypeError(
        f"{where} must be a pandas DataFrame or a mapping of columns, or the path of a file, not "
        f"{type(data).__name__}. {remedy}"
    )


def _from_mapping(data: Mapping[Any, Any], where: str) -> pd.DataFrame:
    columns = {
        name: values if isinstance(values, pd.Series) else as_cells(values, f"column {shown(name)}")
        for name, values in data.items()
        if pd.api.types.is_list_like(values)
    }
    series = [values for values in columns.values() if isinstance(values, pd.Series)]
    aligned = all(values.index.equals(series[0].index) for values in series)
    if not aligned and not (len(series) == len(columns) and all(s.index.is_unique for s in series)):
        raise InputError(
            f"{where}: the Series have different indexes, so their rows cannot be paired. Give them one "
            "index, or pass their values with .to_numpy()."
        )
    if aligned and len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{shown(name)} has {len(values)}" for name, values in columns.items())
        raise InputError(
            f"{where}: the columns differ in length ({lengths}). Give each a value for every row, with NaN "
            "where nothing was measured."
        )
    if not columns:
        raise InputError(f"{where}: the mapping has no columns. Give lists, as in {{'time': t, 'x': x}}.")
    return pd.DataFrame({name: columns.get(name, values) for name, values in data.items()}, copy=False)
