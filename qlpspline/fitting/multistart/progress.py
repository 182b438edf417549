"""A line on the standard error stream, once a search has taken a while."""

import time
from typing import Any

from qlpspline.core.arrays import Array
from qlpspline.core.splines.basis import Basis
from qlpspline.fitting.trace import Observer, Record

DELAY = 3.0
"""Seconds. A shorter wait needs no explaining, and most fits never load tqdm."""
_REFRESH = 1.0
"""Seconds between updates, which a log file keeps every one of."""


class Progress:
    """Counts the starts, perhaps of a known `total`, and passes each iteration on to `observer`."""

    def __init__(self, total: int | None, observer: Observer | None) -> None:
        self._total, self._observer, self._began = total, observer, time.monotonic()
        self._starts = self._iterations = 0
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def observe(self, basis: Basis, coefs: Array, record: Record) -> None:
        self._iterations += 1
        if self._observer:
            self._observer(basis, coefs, record)
        self._show()

    def advance(self) -> None:
        self._starts += 1
        self._show()

    def _show(self) -> None:
        if time.monotonic() - self._began < DELAY:
            return
        if self._bar is None:
            from tqdm import tqdm

            line = "Fitting: {n}" + (" of {total}" if self._total else "") + " starts done{postfix}"
            self._bar = tqdm(
                total=self._total,
                initial=self._starts,
                bar_format=line,
                leave=False,
                miniters=0,
                mininterval=_REFRESH,
            )
        self._bar.set_postfix_str(f"{self._iterations} iterations", refresh=False)
        self._bar.update(self._starts - self._bar.n)
