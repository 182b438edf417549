"""Tables as Markdown, which a repository browser shows as tables."""

import math
import re

import pandas as pd
from IPython.display import Markdown, display

_SYMBOLS = {
    "theta": "θ", "theta1": "θ₁", "theta2": "θ₂", "beta": "β", "zeta": "ζ", "delta": "δ", "eta": "η",
    "kappa": "κ", "tau": "τ", "gamma": "γ", "sigma": "σ",
}  # fmt: skip


def symbol(name: str) -> str:
    return _SYMBOLS.get(name, name)


def _scientific(value: float, digits: int) -> str:
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.{digits - 1}e}")


def number(value: float, digits: int = 3) -> str:
    if math.isnan(value):
        return ""
    if value and not 1e-4 <= abs(value) < 1e4:
        return _scientific(value, digits)
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) or not value else f"{value:#.{digits}g}"


def with_error(mean: float, error: float) -> str:
    """Rounded where the error's second digit falls."""
    if not (error > 0 and math.isfinite(error)):
        return number(mean)
    if abs(mean) >= 1e4:
        return f"{number(mean)} ± {_scientific(error, 1)}"
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 1 if abs(mean) > 50 else 5)
    return f"{mean:.{decimals}f} ± {error:.{decimals}f}"


def estimates(results) -> pd.Series:
    """Each parameter, with its standard error in brackets."""
    pairs = zip(results.params, results.bse, strict=True)
    return pd.Series(
        [f"{number(value, 4)} ({number(error)})" for value, error in pairs], results.params.index
    )


def show(table: pd.DataFrame, title: str, digits: int = 4) -> None:
    """Display `table`, with its index as the first columns."""

    def cell(value) -> str:
        return number(value, digits) if isinstance(value, float) else symbol(str(value))

    flat = table.astype(object).reset_index()
    align = [":--"] * table.index.nlevels + ["--:"] * table.shape[1]
    rows = [flat.columns, align, *flat.itertuples(index=False)]
    lines = [f"| {' | '.join(map(cell, row))} |" for row in rows]
    display(Markdown("\n".join([f"**{title}**", "", *lines])))
