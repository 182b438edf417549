"""The model: an ODE, its data, and what is known about them."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qlpspline._errors import InputError, InputTypeError
from qlpspline.core.basis import Basis
from qlpspline.data import Table, read_table
from qlpspline.equations import ODE
from qlpspline.fitting.auto import fit_auto
from qlpspline.fitting.estimate import FitError, Options
from qlpspline.fitting.paper import fit_paper
from qlpspline.fitting.starts import Starts
from qlpspline.fitting.survey import Survey
from qlpspline.model import arguments, specification
from qlpspline.model.assembly import assemble, free_parameters, given_basis, parameter_labels
from qlpspline.model.conditions import Condition, read_conditions
from qlpspline.model.fit_arguments import read_compliance, read_paper_start
from qlpspline.model.hints import check_estimable, make_hints, read_start
from qlpspline.model.specification import Specification

if TYPE_CHECKING:
    from qlpspline.results import Iteration, QLPSplineResults

COV_TYPES = ("hessian", "observed", "sandwich", "newey-west")


class QLPSpline:
    """An ODE and the data to fit it to.

    Parameters
    ----------
    ode : ODE
    data : DataFrame or mapping of columns
        A time column, and a column per observed quantity. NaN means not measured, and a state with no
        column is unobserved.
    time : str
        The time column, or the index of that name.
    time_unit : str, optional
        For dates and durations, the unit that rates are per, such as "D".
    domain : (start, end), optional
        Either may be None, for the data's own limit.
    initial : mapping, optional
        The values known at the domain's start. The others are estimated. A value may be text: an
        expression in parameters, and in columns that are constant within a group.
    conditions : sequence of Condition
    bounds : mapping, optional
        `(low, high)` for a parameter, with None for no limit.
    fixed : mapping, optional
        The values of parameters that are not to be estimated.
    noise : "pooled", "separate", float or mapping
        One unknown standard deviation for all columns, one for each, or known ones. Columns that a
        mapping leaves out have their own, estimated.
    weights : column name, array or mapping, optional
        An observation of weight w has variance σ²/w.
    knots : int or sequence, optional
        A count of equidistant interior knots, or their positions. By default the fit places them.
    degree : int, optional
        Of the splines: by default 3 with `knots` or `method="paper"`, and otherwise 5.
    observe : mapping, optional
        For a column that is measured indirectly, an expression in states, parameters and inputs.
    transform : mapping, optional
        "log" or "sqrt" for a column whose noise is additive after that transform.
    positive : sequence of str
        States that must stay above zero.
    inputs : mapping, optional
        An `Input` or a function of time for each of the ODE's inputs; by default the column of its name.
    group : str, optional
        The column that tells experiments apart. Each has its own initial values and inputs.
    varying : sequence of str
        The parameters that differ between groups. The others are shared.
    """

    def __init__(
        self,
        ode: ODE,
        data: Any,
        *,
        time: str = "time",
        time_unit: str | None = None,
        domain: tuple[Any, Any] | None = None,
        initial: Mapping[str, float | str] | None = None,
        conditions: Iterable[Condition] = (),
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        fixed: Mapping[str, float] | None = None,
        noise: str | float | Mapping[str, float] = "pooled",
        weights: Any = None,
        knots: Any = None,
        degree: int | None = None,
        observe: Mapping[str, str] | None = None,
        transform: Mapping[str, str] | None = None,
        positive: Iterable[str] = (),
        inputs: Mapping[str, Any] | None = None,
        group: str | None = None,
        varying: Iterable[str] = (),
    ) -> None:
        if not isinstance(ode, ODE):
            raise InputTypeError(
                f"ode must be an ODE, not a {type(ode).__name__}. Use qlpspline.ODE(equations)."
            )
        observed, known = specification.read_observe(observe, ode), specification.read_initial(initial, ode)
        parameters = ode.params + specification.new_names(
            observed, ode.states + ode.params + ode.inputs, "observe"
        )
        in_initial = specification.new_names(known, parameters, "initial")
        transforms = arguments.mapping(transform, "transform")
        table = read_table(
            data,
            time=time,
            states=ode.states,
            time_unit=time_unit,
            domain=domain,
            observed=list(observed),
            transform=transforms or None,
            weights=weights,
            group=group,
            inputs=ode.inputs,
            given_inputs=inputs,
            maybe_constants=in_initial,
            starts_at_first_row=bool(known),
        )
        parameters += tuple(name for name in in_initial if name not in table.constants)
        held = specification.read_fixed(fixed, parameters)
        spec = Specification(
            parameters=parameters,
            initial=known,
            conditions=read_conditions(conditions, ode.states, table, known),
            bounds=specification.read_bounds(bounds, parameters, held),
            fixed=held,
            varying=specification.read_varying(varying, parameters, held, table),
            noise=specification.read_noise(noise, table),
            observe=observed,
            transform=transforms,
            positive=arguments.names(positive, ode.states, "state", "positive"),
            knots=specification.read_knots(knots, table),
            degree=None if degree is None else arguments.count(degree, "degree", 1, specification.MAX_DEGREE),
        )
        self._build(ode, table, spec)

    def _build(self, ode: ODE, table: Table, spec: Specification) -> None:
        self._ode, self._table, self._spec = ode, table, spec
        self._problem = assemble(ode, table, spec)
        self._labels = parameter_labels(spec, table)

    @property
    def ode(self) -> ODE:
        """The equations."""
        return self._ode

    def fit(
        self,
        start_params: Any = None,
        *,
        method: str = "auto",
        compliance: Any = "schall",
        cov_type: str = "hessian",
        start_compliance: Any = None,
        start_precision: Any = None,
        start_states: Any = None,
        maxiter: int | None = None,
        tol: float | None = None,
        callback: "Callable[[Iteration], object] | None" = None,
        disp: bool = False,
    ) -> "QLPSplineResults":
        """Estimate the parameters and the states. The model itself is not changed.

        Parameters
        ----------
        start_params : mapping or sequence, optional
            Starting values for some or all parameters. The fit finds the others.
        method : "auto" or "paper"
            "auto" needs no tuning. "paper" is Algorithm 1 of Frasso, Jaeger and Lambert as printed.
        compliance : "schall", "aic", "bic", "gcv", "cv", float or mapping
            γ, the weight of ∫(x′ − f)²dt against Σ τ(y − x)², or the rule that selects it. A mapping gives
            each state a number, or the name of a rule to select its own γ.
        cov_type : "hessian", "observed", "sandwich" or "newey-west"
            The Hessian of H in Gauss-Newton form or in full; or robust to uneven, or also correlated, noise.
        start_compliance, start_precision : float or mapping, optional
            The first γ and τ of `method="paper"`.
        start_states : "smooth", "constant" or DataFrame, optional
            The first curves of `method="paper"`; by default P-splines of the data.
        maxiter : int, optional
            The most iterations from any one start: by default 300, and 500 for `method="paper"`.
        tol : float, optional
            With the default compliance, the distance from the optimum in standard errors at which to stop
            (0.002). At a finite compliance, the relative change in one iteration (0.0001).
        callback : function, optional
            Called after each iteration with an object that has `number`, `params`, `ssr`, `compliance`,
            `precision` and `predict(times)`.
        disp : bool
            Whether to print each iteration.
        """
        from qlpspline.results import QLPSplineResults
        from qlpspline.results.iteration import make_observer

        problem, spec = self._problem, self._spec
        is_paper = arguments.choice(method, ("auto", "paper"), "method") == "paper"
        arguments.choice(cov_type, COV_TYPES, "cov_type")
        for_paper = start_compliance, start_precision, start_states
        if not is_paper and any(given is not None for given in for_paper):
            raise InputError('start_compliance, start_precision and start_states need method="paper".')
        check_estimable(problem, free_parameters(spec))
        theta = read_start(start_params, problem, free_parameters(spec), self._labels, list(spec.fixed))
        with np.errstate(all="ignore"):
            starts = Starts(Survey(problem), make_hints(problem, theta))
            options = Options(
                compliance=read_compliance(compliance, self.ode.states),
                basis=self._basis(is_paper, starts.survey.rate),
                degree=spec.degree,
                maxiter=None if maxiter is None else arguments.count(maxiter, "maxiter", 1),
                tol=None if tol is None else arguments.positive_number(tol, "tol"),
                observer=make_observer(self, callback, disp),
            )
            try:
                if is_paper:
                    estimate = fit_paper(starts, read_paper_start(self, *for_paper), options)
                else:
                    estimate = fit_auto(starts, options)
            except FitError:
                raise InputError(
                    "The equations are undefined or overflow at every start that was tried. Look for a root "
                    "or logarithm of a negative number, or a division by zero. Give start_params or bounds, "
                    "and name in positive the states that must stay above zero."
                ) from None
            results = QLPSplineResults(self, estimate, method, cov_type, options.compliance)
            raised = results._warnings
        for category, message in raised:
            warnings.warn(message, category, stacklevel=2)
        return results

    def _basis(self, is_paper: bool, rate: float) -> Basis | None:
        spec, problem = self._spec, self._problem
        knots = spec.knots
        if knots is None and is_paper:
            knots = int(np.clip(15 * rate * problem.duration, 50 if problem.n_groups < 20 else 15, 20_000))
        degree = spec.degree or (5 if knots is None else 3)
        for condition in spec.conditions:
            if condition.deriv > degree:
                raise InputError(
                    f"A condition is on derivative {condition.deriv} of {condition.state!r}, but the splines "
                    f"have degree {degree}. Give a higher degree."
                )
        return None if knots is None else given_basis(problem, knots, degree)

    def __repr__(self) -> str:
        observed = ", ".join(self._table.columns)
        return f"<QLPSpline: {self._problem.nobs} observations of {observed}; {len(self._labels)} parameters>"
