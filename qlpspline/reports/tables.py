"""Tables of text in statsmodels' classes, rendered here because statsmodels lets markup through."""

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_GAP = 2
_NUMBER = re.compile(r"[-+]?(inf|\d+\.?\d*(e[-+]?\d+)?)")
# Without these, a notebook typesets whatever lies between two dollar signs.
_NO_MATH = "tex2jax_ignore mathjax_ignore"
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {letter: _GREEK[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΦΨΩ"}
_SIGNS = {
    "−": "-", "±": r"\pm", "×": r"\times", "·": r"\cdot", "⋅": r"\cdot", "≤": r"\leq", "≥": r"\geq",
    "∞": r"\infty", "′": r"{}'", "√": r"\surd", "→": r"\to", "µ": r"\mu",
}  # fmt: skip
_LATIN = re.compile(
    "[AEIOUaeiou][\u0300-\u0302\u0308]|[ANOano]\u0303|[Aa]\u030a|[CScs]\u0327|[CENRSZcenrsz][\u0301\u030c]"
)
"""The accented letters that LaTeX's default fonts can make."""
_LATEX = str.maketrans(
    {
        **{letter: rf"\ensuremath{{\{name}}}" for letter, name in _GREEK.items()},
        **{sign: "\\" + sign for sign in "&%$#_{}"},
        # At the start of a row, these would be read as arguments of the line break before it.
        **{sign: f"{{{sign}}}" for sign in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        **{sign: rf"\ensuremath{{{name}}}" for sign, name in _SIGNS.items()},
        **{digit: rf"\textsubscript{{{k}}}" for k, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
        **{digit: rf"\textsuperscript{{{k}}}" for k, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
        **{sign: rf"\textsuperscript{{${plain}$}}" for sign, plain in ("⁻-", "⁺+")},
        **{sign: rf"\textsubscript{{${plain}$}}" for sign, plain in ("₋-", "₊+")},
        **dict.fromkeys("‘’", "'"),
        "–": "--",
        "—": "---",
    }
)


def _latex(text: str) -> str:
    """pdfLaTeX stops at a character that its fonts lack, so such a one is shown by its code."""
    return "".join(
        sign
        if sign.isascii() or _LATIN.fullmatch(unicodedata.normalize("NFD", sign)) or sign in "ßøØæÆœŒłŁ°"
        else f"<U+{ord(sign):04X}>".translate(_LATEX)
        for sign in unicodedata.normalize("NFC", text).translate(_LATEX)
    )


def _one_line(text: str) -> str:
    return "".join(" " if unicodedata.category(sign) in ("Cc", "Zl", "Zp") else sign for sign in text)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    def inert(cell: str) -> str:
        is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
        return "'" + cell if is_formula else cell

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return out.getvalue().removesuffix("\n")


def _wrap(label: str, text: str, width: int) -> list[str]:
    return textwrap.wrap(
        text, width, initial_indent=label, subsequent_indent=" " * len(label), break_on_hyphens=False
    )


def equations_as_html(sides: Mapping[str, str]) -> str:
    cells = [(html.escape(left), html.escape(right)) for left, right in sides.items()]
    rows = [
        f'<tr><th>{left}</th><td style="text-align: left">= <code>{right}</code></td></tr>'
        for left, right in cells
    ]
    return "\n".join([f'<table class="{_NO_MATH}">', *rows, "</table>"])


class TextTable(SimpleTable):
    """Rows of text under a header. Without a header, a row is two (label, value) pairs, or one wide pair."""

    def __init__(self, rows: Sequence[Sequence[str]], header: Sequence[str] = (), title: str = "") -> None:
        self.has_header = bool(header)
        self.cells = [[_one_line(cell) for cell in row] for row in ([header, *rows] if header else rows)]
        self.n_columns = max(map(len, self.cells))
        super().__init__(self._padded(), title=title)

    def _padded(self) -> list[list[str]]:
        return [row + [""] * (self.n_columns - len(row)) for row in self.cells]

    def _is_label(self, column: int) -> bool:
        return column == 0 if self.has_header else column % 2 == 0

    def _widths(self) -> list[int]:
        full = [row for row in self.cells if len(row) == self.n_columns]
        return [max(map(len, column)) for column in zip(*full, strict=True)]

    def least_width(self) -> int:
        if self.has_header:
            return sum(self._widths()) + _GAP * (self.n_columns - 1)
        pairs = [row[i : i + 2] for row in self.cells if len(row) == 4 for i in (0, 2)]
        return 2 * max(len(label) + 1 + len(value) for label, value in pairs) + 4

    def lines(self, width: int) -> list[str]:
        """The title, the upper rule and the rows."""
        lines = [*([self.title.center(width).rstrip()] if self.title else []), "=" * width]
        if not self.has_header:
            return lines + [line for row in self.cells for line in self._pair_lines(row, width)]
        widths = self._widths()
        # Spare room goes first to the narrowest column, so that columns come out even.
        for _ in range(width - self.least_width()):
            widths[widths.index(min(widths))] += 1
        for name, *rest in self.cells:
            cells = [name.ljust(widths[0]), *(c.rjust(w) for c, w in zip(rest, widths[1:], strict=True))]
            lines.append((" " * _GAP).join(cells).rstrip())
        lines.insert(len(lines) - len(self.cells) + 1, "-" * width)
        return lines

    @staticmethod
    def _pair_lines(row: list[str], width: int) -> list[str]:
        if len(row) == 2:
            return _wrap(row[0].ljust(16), row[1], width)
        left = row[0] + row[1].rjust((width - 4) // 2 - len(row[0])) + " " * 4 + row[2]
        return [(left + row[3].rjust(width - len(left))).rstrip()]

    def as_text(self, **fmt_dict: Any) -> str:
        width = max(WIDTH, self.least_width())
        return "\n".join([*self.lines(width), "=" * width])

    def as_csv(self, **fmt_dict: Any) -> str:
        return _csv([[self.title]] * bool(self.title) + self._padded())

    def as_html(self, **fmt_dict: Any) -> str:
        lines = [f'<table class="simpletable {_NO_MATH}">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for position, row in enumerate(self.cells):
            cells = []
            for column, cell in enumerate(row):
                tag = "th" if self._is_label(column) or (self.has_header and not position) else "td"
                span = f' colspan="{self.n_columns - 1}"' if column and len(row) < self.n_columns else ""
                side = "left" if self._is_label(column) or span else "right"
                cells.append(f'<{tag}{span} style="text-align: {side}">{html.escape(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        sides = "".join("l" if self._is_label(column) else "r" for column in range(self.n_columns))
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule"]
        for position, row in enumerate(self.cells):
            cells = [f"${c}$" if re.fullmatch(r"-[\d.]+", c) else _latex(c) for c in row]
            if len(row) < self.n_columns:
                cells[1] = rf"\multicolumn{{{self.n_columns - 1}}}{{p{{0.6\linewidth}}}}{{{cells[1]}}}"
            lines.append(" & ".join(cells) + r" \\")
            if self.has_header and not position:
                lines.append(r"\midrule")
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


class TextSummary(Summary):
    """`tables`, then `extra_txt` with a paragraph on each line. Both may be added to, as in statsmodels."""

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        if notes:
            self.add_extra_txt(["Notes:", *(f"[{i}] {_one_line(note)}" for i, note in enumerate(notes, 1))])

    def _paragraphs(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        width = max([WIDTH, *(t.least_width() for t in self.tables if isinstance(t, TextTable))])
        lines = []
        for table in self.tables:
            lines += table.lines(width) if isinstance(table, TextTable) else table.as_text().splitlines()[:-1]
        lines += ["=" * width, *([""] if self.extra_txt else [])]
        for paragraph in self._paragraphs():
            number = found[0] if (found := re.match(r"\[\d+\] ", paragraph)) else ""
            lines += _wrap(number, paragraph.removeprefix(number), width)
        return "\n".join(lines)

    def as_html(self) -> str:
        parts = [table.as_html() for table in self.tables]
        if self.extra_txt:
            parts.append(f'<p class="{_NO_MATH}">{"<br/>".join(map(html.escape, self._paragraphs()))}</p>')
        return "\n".join(parts)

    def as_latex(self) -> str:
        paragraphs = [r"\noindent " + _latex(paragraph) for paragraph in self._paragraphs()]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *paragraphs])

    def as_csv(self) -> str:
        notes = [_csv([[paragraph] for paragraph in self._paragraphs()])] if self.extra_txt else []
        return "\n\n".join([*(table.as_csv() for table in self.tables), *notes])
