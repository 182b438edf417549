"""A line on the standard error stream, once a fit has taken a while."""

import time
from typing import Any

import numpy as np

DELAY = 3.0
"""Seconds. A shorter wait needs no explaining, and most fits never load tqdm."""
_REFRESH = 1.0
"""Seconds between updates, which a log file keeps every one of."""


class Progress:
    """Counts the starts, perhaps of a known `total`. A deviance of zero has the log-likelihood `base`."""

    def __init__(self, total: int | None, base: float) -> None:
        self._total, self._base, self._began = total, base, time.monotonic()
        self._starts, self._iterations, self._least = 0, 0, np.inf
        self._bar: Any = None

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._began >= DELAY

    def count(self, starts: int = 0, iterations: int = 0, deviance: float = np.inf) -> None:
        self._starts, self._iterations = self._starts + starts, self._iterations + iterations
        self._least = min(self._least, deviance)
        if self.is_due:
            self._show()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _show(self) -> None:
        starts = min(self._starts, self._total or self._starts)
        best = f", best log-likelihood {self._base - self._least / 2:.2f}" if self._least < np.inf else ""
        postfix = f"{self._iterations} iterations{best}"
        if self._bar is None:
            from tqdm import tqdm

            line = "Fitting: {n}" + (" of {total}" if self._total else "") + " starts done{postfix}"
            self._bar = tqdm(
                total=self._total,
                initial=starts,
                bar_format=line,
                postfix=postfix,
                leave=False,
                miniters=0,
                mininterval=_REFRESH,
            )
        self._bar.set_postfix_str(postfix, refresh=False)
        self._bar.update(starts - self._bar.n)
