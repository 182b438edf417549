"""A file's bytes as rows of cells. Of the ways to read them, the right one shows the time column's name."""

import csv
import gzip
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from qlpspline._errors import InputError, listed
from qlpspline.data.names import folded

SPACES = " "
_DELIMITERS = (",", ";", "\t", "|", SPACES)
_WORKBOOK_MARKS, _GZIP_MARK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), b"\x1f\x8b"
HEAD = 200
"""The rows within which the header is looked for. Instruments write long preambles."""
_UNICODE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]


class Sheet(NamedTuple):
    rows: list[list[Any]]
    lines: list[int]
    delimiter: str | None = None
    """None for a workbook."""


def names_time(row: list[Any], time: str | None) -> bool:
    texts = [folded(cell) for cell in row if isinstance(cell, str) and cell.strip()]
    return time is not None and folded(time) in texts and sum(cell != "" for cell in row) > 1


def read_sheet(path: Path, time: str | None) -> Sheet:
    content = path.read_bytes()
    if content.startswith(_WORKBOOK_MARKS):
        return _from_workbook(content, time, path.name)
    try:
        content = gzip.decompress(content) if content.startswith(_GZIP_MARK) else content
        return _from_text(content, time, path.name)
    except (csv.Error, gzip.BadGzipFile, EOFError) as error:
        raise InputError(f"{path.name} cannot be read as a table: {error}. Save it again.") from None


def _from_workbook(content: bytes, time: str | None, name: str) -> Sheet:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {
            sheet_name: book.get_sheet_by_name(sheet_name).to_python(skip_empty_area=False)
            for sheet_name in book.sheet_names
        }
    except CalamineError as error:
        raise InputError(f"{name} cannot be read as a workbook: {error}. Save it again, or as CSV.") from None
    found = [each for each, rows in sheets.items() if any(names_time(row, time) for row in rows[:HEAD])]
    if len(found := found or [each for each, rows in sheets.items() if rows][: 1 if time else None]) > 1:
        raise InputError(
            f"{name} has data on the sheets {listed(list(map(repr, found)))}. Keep one, or read it with "
            f"pandas.read_excel(path, sheet_name={found[0]!r})."
        )
    rows = sheets[found[0]] if found else []
    return Sheet(rows, list(range(1, len(rows) + 1)))


def _from_text(content: bytes, time: str | None, name: str) -> Sheet:
    texts = []
    for text in _decodings(content):
        texts.append(text := text.lstrip("\ufeff").rstrip("\x1a"))
        heads = {each: _split(text, each, HEAD).rows for each in _delimiters(text)}
        widths = {
            each: max((len(row) for row in rows if _is_header(row, each, time)), default=0)
            for each, rows in heads.items()
        }
        # A title may hold the name as a word, so spaces count only if nothing else does.
        if any(widths.values()):
            return _split(
                text,
                max(
                    widths,
                    key=lambda separator: (widths[separator] > 0, separator != SPACES, widths[separator]),
                ),
            )
    if not texts:
        raise InputError(f"{name} is neither text nor a workbook. Save it as CSV or as an Excel file.")
    delimiters = _delimiters(texts[0])
    with suppress(csv.Error):
        sample = "\n".join(texts[0].splitlines()[:HEAD])
        return _split(texts[0], csv.Sniffer().sniff(sample, "".join(delimiters)).delimiter)
    return _split(texts[0], delimiters[0])


def _is_header(row: list[str], delimiter: str, time: str | None) -> bool:
    """Split at its spaces, "Time (min);A;B" would seem to have a column "Time"."""
    is_cut_wrongly = delimiter == SPACES and bool(re.search(r"[;,|]\S", " ".join(row)))
    return names_time(row, time) and not is_cut_wrongly


def _decodings(content: bytes) -> Iterator[str]:
    """The likeliest first. A table has too few letters for a detector to overrule Windows' code page."""
    from charset_normalizer import from_bytes

    if b"\0" in content:
        yield from (
            str(match)
            for match in from_bytes(content, cp_isolation=_UNICODE, threshold=1.0)
            if "\0" not in str(match)
        )
        return
    with suppress(UnicodeDecodeError):
        yield content.decode("utf-8")
        return
    with suppress(UnicodeDecodeError):
        yield content.decode("cp1252")
    yield from map(str, from_bytes(content, threshold=1.0))


def _delimiters(text: str) -> tuple[str, ...]:
    hint = re.match(r'"?sep=(.)', text, re.IGNORECASE)
    return (hint[1],) if hint and hint[1] in _DELIMITERS else _DELIMITERS


def _split(text: str, delimiter: str, most: int | None = None) -> Sheet:
    lines = io.StringIO(text, newline=None)
    source = (line.strip().replace("\t", " ") for line in lines) if delimiter == SPACES else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    sheet, begun = Sheet([], [], delimiter), 1
    for row in reader:
        sheet.rows.append(row)
        sheet.lines.append(begun)
        begun = reader.line_num + 1
        if len(sheet.rows) == most:
            break
    return sheet
