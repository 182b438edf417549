"""A file as a laboratory or a spreadsheet saves it, as the frame that a clean one would give."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from qlpspline._paths import local_file
from qlpspline.data.files.layout import table_in
from qlpspline.data.files.notation import as_columns
from qlpspline.data.files.sheets import read_sheet
from qlpspline.data.source import Source


class File(NamedTuple):
    frame: pd.DataFrame
    lines: list[int]
    """Where each row stands in the file, counted from 1."""
    notes: list[str]


def source_of(data: Any, time: Any, labels: Sequence[Any], where: str) -> tuple[Source, list[str]]:
    """The source of a frame, a mapping or a path, with any notes. The caller checks the names."""
    if not isinstance(data, str | os.PathLike):
        return Source(data, where), []
    frame, lines, notes = read_file(
        data, str(time), [label for label in labels if isinstance(label, str)], where
    )
    return Source(frame, where, lines), notes


def read_file(given: Any, time: str | None, labels: Sequence[str] = (), where: str = "data") -> File:
    """The header is the row that names `time`. The columns of `labels` name groups or quantities."""
    path = local_file(given, where)
    table = table_in(read_sheet(path, time), time, path.name)
    return File(pd.DataFrame(as_columns(table, labels, path.name)), table.lines, table.notes)
