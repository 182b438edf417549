"""The results object."""

import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from qlpspline.model import arguments
from qlpspline.results.curves import read_points
from qlpspline.results.estimates import Estimates, read_alpha

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qlpspline.inference.bootstrap import Bootstrap
    from qlpspline.inference.lack_of_fit import LackOfFit
    from qlpspline.inference.prediction import Prediction
    from qlpspline.inference.profile import Profile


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

    # Uncertainty

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Intervals for `params`, with the lower limits in column 0 and the upper in column 1.

        "wald" gives the estimate ± t standard errors. "profile" gives the limits that `profile` finds.
        """
        alpha = read_alpha(alpha)
        if arguments.choice(method, ("wald", "profile"), "method") == "wald":
            return self._wald_intervals(alpha)
        from qlpspline.inference.profile import profile

        limits = [profile(self, name, alpha, for_plot=False).interval for name in self._index]
        return pd.DataFrame(limits, index=self._index.copy(), columns=[0, 1], dtype=float)

    def profile(self, param: str, alpha: float = 0.05) -> "Profile":
        """The profile likelihood of one of `params`, with `statistic`, `params`, `interval` and `plot()`.

        The interval is calibrated by F, as R's is for `nls`. It stops at a bound, and is infinite where
        the data set no limit.
        """
        from qlpspline.inference.profile import profile

        return profile(self, param, read_alpha(alpha))

    def bootstrap(
        self,
        n: int = 1000,
        *,
        kind: str = "parametric",
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> "Bootstrap":
        """Refit `n` simulated data sets. The result has `params`, `bse`, `conf_int()` and `n_failed`.

        `kind` is "parametric" for normal noise, or "residual" to resample the residuals. The other
        arguments are those of `qlpspline.replicate`.
        """
        from qlpspline.inference.bootstrap import bootstrap

        return bootstrap(self, n, kind, seed=seed, n_jobs=n_jobs, progress=progress)

    def lack_of_fit(self, n: int = 999, *, seed: Any = None) -> "LackOfFit":
        """Test the ODE against curves that may depart from it, with `n` simulations of the null.

        The result has `statistic` and `pvalue`; its `departure`, x′ − f, shows which equation fails and when.
        """
        from qlpspline.inference.lack_of_fit import lack_of_fit

        return lack_of_fit(self, n, seed)[0]

    # Curves

    def get_prediction(self, times: Any = None, deriv: int = 0, group: Any = None) -> "Prediction":
        """The curves with their uncertainty: `summary_frame(alpha)`, `predicted_mean` and `se_mean`.

        The arguments are those of `predict`. With `deriv=0`, indirectly observed columns follow the states.
        """
        from qlpspline.inference.prediction import Prediction

        deriv = arguments.count(deriv, "deriv", 0, self._estimate.basis.degree)
        return Prediction(self, read_points(self._table, times, group), deriv)

    def forecast(self, times: Any, *, group: Any = None) -> pd.DataFrame:
        """As `predict`, but past the domain's end the ODE is integrated on from the fitted states there."""
        from qlpspline.inference.forecast import forecast

        return forecast(self, times, group)

    # Figures

    def plot(self, alpha: float = 0.05, *, group: Any = None) -> "Figure":
        """Data, curves and confidence bands: a panel per state and per indirectly observed column."""
        from qlpspline.plots import curves, numbers

        return curves.plot_curves(self._table, numbers.curves(self, alpha, group))

    def plot_phase(self, x: str | None = None, y: str | None = None, *, group: Any = None) -> "Figure":
        """One state against another, by default the first two, with the data where both were measured."""
        from qlpspline.plots import curves, numbers

        return curves.plot_phase(self._table, numbers.phase(self, x, y, group))

    def plot_diagnostics(self, *, seed: Any = 0, group: Any = None) -> "Figure":
        """The residuals, x′ − f for each equation from `lack_of_fit`, and the fit along the compliance."""
        from qlpspline.plots import diagnostics, numbers

        return diagnostics.plot_diagnostics(self._table, numbers.diagnostics(self, seed, group))
