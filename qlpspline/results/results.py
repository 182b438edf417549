"""The results object."""

import os
from typing import Any

import pandas as pd

from qlpspline.results.estimates import Estimates


class QLPSplineResults(Estimates):
    """What `QLPSpline.fit` returns: estimates, their uncertainty, and the fitted curves."""

    def summary(self, alpha: float = 0.05) -> Any:
        """A statsmodels `Summary`, with intervals at level 1 − `alpha`: text, HTML, LaTeX or CSV."""
        from qlpspline.results.summary import summarise

        return summarise(self, alpha)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses on `params` one by one, given as in statsmodels: "a = b", R or (R, q)."""
        from qlpspline.results.hypotheses import t_test

        return t_test(self, r_matrix)

    def wald_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses on `params` jointly, given as for `t_test`."""
        from qlpspline.results.hypotheses import wald_test

        return wald_test(self, r_matrix)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data as JSON, for `qlpspline.load`."""
        from qlpspline.storage import save

        save(self, path)

    def __repr__(self) -> str:
        shown = [f"{name}={value:.4g}" for name, value in self.params.iloc[:6].items()]
        values = ", ".join(shown + ["..."] * (len(self._index) > 6)) or "no parameters"
        return f"<QLPSplineResults: {values}; {'converged' if self.converged else 'NOT converged'}>"

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `params`, with the lower limits in column 0 and the upper in column 1."""
        return self._wald_intervals(alpha)
