"""The summary of a posterior: a table that shows its notes."""

import html
import textwrap
from typing import Any, ClassVar

import pandas as pd

from qlpspline._arguments import read_alpha
from qlpspline.inference.posterior import mixing
from qlpspline.model.sample import Sample, term_labels

_WIDTH = 78


class NotedFrame(pd.DataFrame):
    """Whatever is taken from it is a plain DataFrame."""

    _metadata: ClassVar[list[str]] = ["notes"]
    notes: tuple[str, ...] = ()

    def _rounded(self) -> pd.DataFrame:
        forms = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
        return pd.DataFrame(
            {name: each.map(forms.get(name, "{:#.4g}").format) for name, each in self.items()}
        )

    def __repr__(self) -> str:
        notes = (
            textwrap.fill(f"[{k}] {text}", _WIDTH, subsequent_indent="    ")
            for k, text in enumerate(self.notes, 1)
        )
        return "\n".join([self._rounded().to_string(), *[""] * bool(self.notes), *notes])

    def as_html(self) -> str:
        notes = "".join(f"<p>[{k}] {html.escape(text)}</p>" for k, text in enumerate(self.notes, 1))
        return f'<div class="tex2jax_ignore mathjax_ignore">{self._rounded().to_html()}{notes}</div>'

    def _repr_html_(self) -> Any:
        return self.as_html()


def summarise(found: Sample, alpha: float) -> NotedFrame:
    draws, tail = found.table, read_alpha(alpha) / 2
    quantiles = {f"{100 * share:.10g}%": draws.quantile(share) for share in (tail, 0.5, 1 - tail)}
    whole = pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), **quantiles}).join(mixing(found))
    table = NotedFrame(whole.drop(index=term_labels(found.design)))
    table.notes = tuple(note.text for note in found.notes)
    return table
