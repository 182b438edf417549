"""The results object."""

import pandas as pd

from qlpspline.results.estimates import Estimates


class QLPSplineResults(Estimates):
    """What `QLPSpline.fit` returns: estimates, their uncertainty, and the fitted curves."""

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `params`, with the lower limits in column 0 and the upper in column 1."""
        return self._wald_intervals(alpha)
