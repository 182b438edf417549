"""Recognising a frame that came from a file read with the wrong settings."""

import re
from typing import Any

import numpy as np
import pandas as pd

from qlpspline._errors import InputError
from qlpspline.data.names import folded
from qlpspline.data.source import Source, shown

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
_DATA_LIKE = re.compile(r"[+-]?\.?\d[\d.,:/ eET+-]*")
_HEADER_SEARCH_ROWS = 30
_SHIFT_REMEDY = (
    "pandas does this when the rows of a file have more fields than its header, as with a comma at the end "
    "of each row or with decimal commas. Mend the file, or for commas at the end read it with "
    "pandas.read_csv(..., index_col=False). If the columns are right, pass data.reset_index(drop=True)."
)


def diagnose(source: Source, names: list[str]) -> str | None:
    """Why the columns `names` are not all found, if the cause lies in how the file was read."""
    wanted = {folded(name) for name in names}
    if any("\x00" in name or name.startswith(("ÿþ", "þÿ")) for name in source.columns):
        return "The file seems to be in UTF-16. Read it with pandas.read_csv(..., encoding='utf-16')."
    for name in source.columns:
        if hint := re.fullmatch(r"sep=(.?)", folded(name)):
            return (
                f"The file's first line, {shown(name)}, was taken for the header. Read it with "
                f"pandas.read_csv(..., skiprows=1, sep={hint[1] or ','!r})."
            )
        if separator := _separator(name, wanted):
            decimal = ", and decimal=',' if it has decimal commas" if separator == "';'" else ""
            return (
                f"The header {shown(name)} was not split into columns. Read the file with "
                f"pandas.read_csv(..., sep={separator}){decimal}."
            )
    head = source.frame.head(_HEADER_SEARCH_ROWS)
    for position, (label, *cells) in enumerate(head.itertuples(name=None)):
        fields = [*label, *cells] if isinstance(label, tuple) else [label, *cells]
        texts = [field for field in fields if isinstance(field, str)]
        if len(wanted & {folded(text) for text in texts}) > 1 or any(_separator(t, wanted) for t in texts):
            return (
                f"The names are in the row at position {position}, so a title or a comment seems to have "
                f"been taken for the header. Read the file with pandas.read_csv(..., header={position + 1}),"
                " or with skiprows set to the number of lines above the names."
            )
    if 2 * sum(bool(_DATA_LIKE.fullmatch(folded(name))) for name in source.columns) > len(source.columns):
        return (
            "The columns are named by numbers, so the data seem to have no header. Name them, as with "
            "pandas.read_csv(..., header=None, names=[...]); if each column is a time, reshape the data "
            "to a row per time."
        )
    return None


def check_shift(source: Source, time: str, grouped: bool) -> list[str]:
    """Refuse, or where it is less sure return a note on, columns that slid left into the index.

    Filtering, shuffling and concatenating also leave an unnamed index, so that alone proves nothing.
    """
    index = source.index
    if isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1:
        return []
    if source.size < 3 or any(name is not None for name in index.names):
        return []
    first, last = index.get_level_values(0), source.columns[-1]
    integers = first.dtype.kind in "iu"
    if first.dtype.kind in "Mm" or (integers and index.nlevels == 1 and not first.is_monotonic_increasing):
        return []
    times = source.column(time).cells
    ends_blank = bool(pd.isna(source.column(last).cells).all())
    if index.nlevels > 1:
        sure = not _is_concatenated(index) and (ends_blank or index.levels[-1].dtype.kind in "iu")
        likely = False
    elif not ends_blank and (grouped or source.columns[0] != time):
        return []
    elif integers:
        past_the_rows, erratic = first[0] >= source.size, _is_erratic(times)
        sure = erratic and ends_blank and (not first.is_unique or (past_the_rows and not grouped))
        likely = erratic and not grouped and (past_the_rows or ends_blank)
    else:
        holds_data = not _is_row_names(first) and not first.equals(pd.Index(times))
        sure, likely = holds_data and ends_blank, holds_data and _is_erratic(times)
    if not (sure or likely):
        return []
    blank = f", and the last column, {last!r}, is blank" if ends_blank else ""
    message = (
        f"The columns seem shifted: the index, which starts at {shown(index[:1].tolist()[0])}, looks like "
        f"data{blank}. {_SHIFT_REMEDY}"
    )
    if sure:
        raise InputError(message)
    return [message]


def _separator(text: str, wanted: set[str]) -> str | None:
    """The `sep` argument that splits `text` into several of the `wanted` names."""
    for mark, argument in _SEPARATORS.items():
        parts = {folded(part).strip("\"'") for part in text.split(mark)}
        if len(parts) > 1 and len(parts & wanted) >= (2 if mark in ", " else 1):
            return argument
    return None


def _is_row_names(index: pd.Index) -> bool:
    """Text such as R's row names and sample codes, but not dates."""
    return index.dtype.kind != "f" and index.is_unique and not re.match(r"\d+[-/.]\d", str(index[0]))


def _is_concatenated(index: pd.MultiIndex) -> bool:
    """Whether this is like the index of pandas.concat(keys=...): a few keys, each with its own rows."""
    return index.is_unique and 2 * index.droplevel(-1).nunique() <= len(index)


def _is_erratic(cells: Any) -> bool:
    """Whether a column moves like a measurement: up and down, and seldom to the same value."""
    if cells.dtype.kind not in "fiu":
        return False
    values = pd.Series(cells).dropna().to_numpy(dtype=float)
    falls = np.count_nonzero(np.diff(values) < 0)
    return bool(0.2 * len(values) <= falls < len(values) - 1 and len(np.unique(values)) > 0.6 * len(values))
