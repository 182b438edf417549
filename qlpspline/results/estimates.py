"""The numbers of a fit, labelled. Each is worked out when it is first asked for."""

from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from qlpspline._errors import InputError
from qlpspline.core.arrow import Inverse
from qlpspline.core.function import Array
from qlpspline.fitting.estimate import Compliance, Estimate
from qlpspline.fitting.noise import deviance
from qlpspline.model import arguments
from qlpspline.results import curves, notes

if TYPE_CHECKING:
    from qlpspline.model import QLPSpline


@lru_cache(maxsize=32)
def _as_index(labels: tuple[str, ...]) -> pd.Index:
    """Building one takes as long as an iteration of a small fit."""
    return pd.Index(list(labels))


def read_alpha(alpha: Any) -> float:
    alpha = arguments.number(alpha, "alpha")
    if not 0 < alpha < 1:
        raise InputError(
            f"alpha is {alpha:g}. Give a number between 0 and 1, such as 0.05 for 95% intervals."
        )
    return alpha


class Estimates:
    """Arrays are cached, and every labelled attribute is a new copy, so a caller cannot change the fit."""

    def __init__(
        self, model: "QLPSpline", estimate: Estimate, method: str, cov_type: str, choice: Compliance
    ) -> None:
        self._model, self._estimate, self._choice = model, estimate, choice
        self._method, self._cov_type = method, cov_type
        self._table, self._problem = model._table, model._problem

    @property
    def model(self) -> "QLPSpline":
        """The model that was fitted."""
        return self._model

    @property
    def method(self) -> str:
        """Either "auto" or "paper"."""
        return self._method

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind `bse`."""
        return self._cov_type

    @property
    def converged(self) -> bool:
        """Whether the estimates have settled, with respect to both the iteration and the knots."""
        return not self._estimate.failure

    @property
    def n_iter(self) -> int:
        """The number of iterations from the start that led to this fit."""
        return len(self._estimate.records)

    @property
    def history(self) -> pd.DataFrame:
        """A row per iteration. Columns are under "params", "compliance", "precision" and "fit"."""
        records, states = self._estimate.records, self.model.ode.states
        rows = [
            [*r.theta, *r.compliance, *r.weights.precision, r.column_ssr.sum(), r.n_intervals]
            for r in records
        ]
        parts = {
            "params": self.model._labels,
            "compliance": states,
            "precision": self._table.columns,
            "fit": ("ssr", "intervals"),
        }
        columns = pd.MultiIndex.from_tuples([(part, name) for part, names in parts.items() for name in names])
        return pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="iteration"), columns=columns)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the fit warned of. The summary lists them too."""
        return tuple(message for _, message in self._warnings)

    @cached_property
    def _warnings(self) -> list[tuple[type[Warning], str]]:
        return notes.collect(self)

    # Parameters

    @property
    def _index(self) -> pd.Index:
        return _as_index(tuple(self.model._labels))

    def _by_parameter(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._index.copy(), copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates of the parameters that are not fixed."""
        return self._by_parameter(self._estimate.theta)

    @cached_property
    def _covariance(self) -> Inverse:
        if self.cov_type == "hessian":
            return self._estimate.inverse
        from qlpspline.inference.covariance import covariance

        return covariance(self._estimate, self.cov_type)

    @cached_property
    def _errors(self) -> Array:
        return np.where(self._covariance.undetermined, np.inf, np.sqrt(np.abs(self._covariance.variances())))

    @property
    def bse(self) -> pd.Series:
        """Standard errors; infinite for a parameter that the data do not determine."""
        return self._by_parameter(self._errors)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`. An undetermined one has infinite variance, and NaN covariances."""
        matrix, lost = self._covariance.dense(), self._covariance.undetermined
        matrix = (matrix + matrix.T) / 2
        matrix[lost], matrix[:, lost] = np.nan, np.nan
        matrix[lost, lost] = np.inf
        return pd.DataFrame(matrix, index=self._index.copy(), columns=self._index.copy())

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for each parameter being zero."""
        return self._by_parameter(2 * special.stdtr(self._df_inference, -np.abs(self.tvalues.to_numpy())))

    @property
    def _df_inference(self) -> float:
        """Of Student's t: infinite where the noise is known."""
        return max(self.df_resid, 0.5) if np.isnan(self._problem.known_precision).any() else np.inf

    def _quantile(self, alpha: float) -> float:
        return float(special.stdtrit(min(self._df_inference, 1e12), 1 - read_alpha(alpha) / 2))

    def _wald_intervals(self, alpha: float) -> pd.DataFrame:
        half = self._quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    # The fit to the data

    @property
    def nobs(self) -> int:
        """The number of measurements."""
        return self._problem.nobs

    @property
    def edf(self) -> float:
        """The paper's ED: the dimension of the curves for given parameters."""
        return self._estimate.edf

    @property
    def df_resid(self) -> float:
        """`nobs`, less `edf` and the number of parameters."""
        return self.nobs - self.edf - len(self._estimate.theta)

    @cached_property
    def _fitted(self) -> Array:
        """[row, column] in the table's order, on the scale of the noise."""
        point, problem = self._estimate.step.point, self._problem
        sites = point.grid.data
        parameters = problem.parameters(point.theta, sites.group)
        with np.errstate(all="ignore"):
            values = problem.observation.values(
                sites.times, sites.curves(point.coefs), parameters, sites.inputs
            )
        return point.grid.by_row(values)

    @property
    def _residuals(self) -> Array:
        """As `_fitted`, with zero where nothing was measured."""
        return np.where(self._problem.weights > 0, self._problem.values - self._fitted, 0.0)

    def _by_row(self, values: Array) -> pd.DataFrame:
        table = self._table
        whole = np.full((len(table.index), len(table.columns)), np.nan)
        whole[table.rows] = values
        return pd.DataFrame(whole, index=table.index.copy(), columns=list(table.columns))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """A column per observed quantity, on the data's scale and index; NaN in rows with no measurement."""
        return self._by_row(self._problem.observation.untransformed(self._fitted))

    @property
    def resid(self) -> pd.DataFrame:
        """Data less fit, after any `transform`, and unweighted; NaN where nothing was measured."""
        return self._by_row(np.where(self._problem.weights > 0, self._residuals, np.nan))

    @property
    def ssr(self) -> float:
        """The sum of squares of `resid`."""
        return float((self._residuals**2).sum())

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood of the data as given, so that it compares fits across transforms."""
        problem, measured = self._problem, self._problem.weights > 0
        total = -deviance(problem, (problem.weights * self._residuals**2).sum(0)) - self.nobs * np.log(
            2 * np.pi
        )
        total += np.log(problem.weights[measured]).sum()
        for column, transform in problem.observation.transforms.items():
            # A zero under a root has no density on the data's scale.
            values = self._table.values[measured[:, column], column]
            total += 2 * np.log(transform(values[values > 0])[1]).sum()
        return float(total / 2)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting `edf` and the parameters but, as statsmodels does, not σ."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the same count as `aic`."""
        return float(-2 * self.llf + np.log(self.nobs) * (self.nobs - self.df_resid))

    @property
    def precision(self) -> pd.Series:
        """τ = 1/σ² for each observed column."""
        return pd.Series(self._estimate.weights.precision, index=list(self._table.columns), copy=True)

    @property
    def sigma(self) -> pd.Series:
        """The standard deviation of the noise in each observed column, at weight 1."""
        return self.precision**-0.5

    @cached_property
    def _compliance(self) -> Array:
        return self._estimate.compliance()

    @property
    def compliance(self) -> pd.Series:
        """γ for each state. Where the fit obeys the ODE, a value beyond which nothing changes."""
        return pd.Series(self._compliance, index=list(self.model.ode.states), copy=True)

    # States

    def _by_state(self, values: Array) -> Any:
        table, states = self._table, list(self.model.ode.states)
        if table.group_labels is None:
            return pd.Series(values[0], index=states, copy=True)
        return pd.DataFrame(values, pd.Index(table.group_labels, name=table.group_name), states, copy=True)

    @property
    def _initial(self) -> Array:
        basis = self._estimate.basis
        return self._problem.process.natural(self._estimate.coefs[basis.first[basis.group_starts]])

    @property
    def initial(self) -> Any:
        """The states at the domain's start: a Series, or with groups a DataFrame with a row for each."""
        return self._by_state(self._initial)

    @cached_property
    def _initial_errors(self) -> Array:
        errors = np.sqrt(self._estimate.initial_variance(self._covariance))
        logged = self._problem.process.logged
        errors[:, logged] *= np.maximum(self._initial[:, logged], 1e-300)
        return errors

    @property
    def initial_bse(self) -> Any:
        """The standard errors of `initial`: zero for known values, infinite for undetermined ones."""
        return self._by_state(self._initial_errors)

    def predict(self, times: Any = None, deriv: int = 0, *, group: Any = None) -> pd.DataFrame:
        """The fitted states, or a derivative of them, indexed by time with a column per state.

        `times` must be within the domain, and are by default the observed ones. With groups the index is
        (group, time), and each group has the times that lie in its own domain; `group` picks one.
        """
        return curves.predict(self.model, self._estimate.basis, self._estimate.coefs, times, deriv, group)
