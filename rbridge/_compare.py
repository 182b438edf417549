"""Both estimators on one model, with the same splines and the same criterion."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

import qlpspline as qp
from qlpspline._errors import InputError, InputTypeError, QLPSplineWarning

from ._comparison import Comparison
from ._profile import profile

if TYPE_CHECKING:
    import pandas as pd

_PAPER_START = {"beta": 0.547, "zeta": 0.028, "delta": 0.843, "eta": 0.026}


def compare(
    model: "qp.QLPSpline",
    compliance: float | Mapping[str, float] | None = None,
    *,
    start_params: Mapping[str, float] | Sequence[float] | None = None,
    knots: Any = None,
    degree: int | None = None,
    engine: str = "qlpspline",
    factors: Sequence[float] = (0.001, 0.01, 0.1, 1, 10, 100),
) -> Comparison:
    """Fit `model` by quasilinearisation and by generalised profiling, at the same λ = γ/τ.

    Both take their splines from Σ(y − x)² + λ∫(x′ − f)²dt, on the same knots and from the same start.

    Parameters
    ----------
    model : QLPSpline
        One experiment whose states are measured directly, with equal weights and no inputs.
    compliance : float or mapping, optional
        λ, for all states or for each. By default the observations per column times the length of the
        domain, at which the curves can stray from the ODE only over about that length.
    start_params : mapping or sequence, optional
        Those that are left out start from the model's own fit.
    knots, degree : optional
        By default the model's, or else 199 cubic knots.
    engine : {"qlpspline", "CollocInfer"}
        As for `profile`.
    factors : sequence of float
        The multiples of λ at which both are fitted again, for `path`.
    """
    import pandas as pd

    from qlpspline.model import arguments

    _check(model)
    ode, table, spec = model.ode, model._table, model._spec
    multiples = sorted({1.0, *(arguments.positive_number(f, "factors") for f in np.ravel(factors).tolist())})
    with warnings.catch_warnings():
        # This fit only supplies starts. It also keeps first-call costs out of the times.
        warnings.simplefilter("ignore", QLPSplineWarning)
        own = model.fit(start_params)
    if compliance is None:
        compliance = own.nobs / len(table.columns) * float(np.ptp(table.domain[0]))
    weights = pd.Series(arguments.spread(compliance, ode.states, "state", "compliance"), list(ode.states))
    if weights.isna().any():
        raise InputError(f"compliance has no value for {weights.isna().idxmax()!r}. Give one for each state.")
    start, notes = _start(own.params, start_params)
    if spec.bounds or spec.positive:
        notes.append("Profiling has no bounds and no positive states, so neither fit imposes them.")

    if knots is None:
        knots = 199 if spec.knots is None else spec.knots
    elif np.ndim(knots):
        knots = table.axis.to_numbers(knots, "knots")
    name, grid = table.axis.name, np.linspace(table.domain[0, 0], table.domain[0, 1], 1001)
    data = pd.DataFrame({name: table.times, **dict(zip(table.columns, table.values.T, strict=True))})
    shared: dict[str, Any] = {
        "time": name,
        "domain": tuple(table.domain[0]),
        "initial": spec.initial,
        "fixed": spec.fixed,
        "knots": knots,
        "degree": (spec.degree or 3) if degree is None else degree,
    }
    # With τ = 1, γ is λ.
    unit_noise = qp.QLPSpline(ode, data, noise=1, **shared)
    by_profiling = partial(profile, ode, data, engine=engine, **shared)
    hidden = len(table.columns) < len(ode.states)
    curves = own.predict(grid).set_axis(pd.Index(grid, name=name)) if hidden else None
    if hidden:
        notes.append("Profiling starts from the curves of the model's own fit, since a state is hidden.")

    began = perf_counter()
    ours = unit_noise.fit(start, compliance=weights)
    seconds = perf_counter() - began
    theirs = by_profiling(start_params=start, compliance=weights.to_dict(), start_states=curves)
    refits = {
        "qlpspline": _along(
            ours, multiples, lambda f, last: unit_noise.fit(last.params, compliance=f * weights)
        ),
        "profiling": _along(
            theirs, multiples, lambda f, last: by_profiling(compliance=f * weights, warm_start=last)
        ),
    }
    path = pd.concat(refits, axis=1).set_axis(
        pd.Index(np.multiply(multiples, weights.iloc[0]), name="lambda")
    )
    if path.isna().any(axis=None):
        notes.append("Fits along the path that did not converge are blank.")
    return Comparison(ours, theirs, seconds, table, grid, path, notes)


def compare_lynx_hare(compliance: float | Mapping[str, float] = 100, **options: Any) -> Comparison:
    """`compare` for the Lotka-Volterra model of the lynx and hare pelts. `options` are those of `compare`."""
    ode = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
    model = qp.QLPSpline(ode, qp.datasets.lynx_hare(), time="year")
    options.setdefault("start_params", _PAPER_START)
    return compare(model, compliance, **options)


def _check(model: Any) -> None:
    if not isinstance(model, qp.QLPSpline):
        raise InputTypeError(
            f"model must be a QLPSpline, such as results.model, not a {type(model).__name__}."
        )
    table, spec = model._table, model._spec
    known = spec.noise if isinstance(spec.noise, dict) else {}
    deviations = {known.get(column, column) for column in table.columns}
    beyond = {
        "group": table.group_labels,
        "observe": spec.observe,
        "transform": spec.transform,
        "inputs": table.inputs,
        "conditions": spec.conditions,
        "weights": not np.isin(table.weights, (0, 1)).all(),
        "noise that differs between columns": spec.noise != "pooled" and len(deviations) > 1,
        "expressions in initial": any(isinstance(value, str) for value in spec.initial.values()),
    }
    if used := [name for name, value in beyond.items() if value]:
        raise InputError(f"Profiling cannot fit a model with {', '.join(used)}. Compare a model without.")


def _start(estimates: "pd.Series", given: Any) -> tuple[dict[str, float], list[str]]:
    if given is not None and not hasattr(given, "keys"):
        given = dict(zip(estimates.index, np.ravel(given), strict=True))
    known = {} if given is None else {name: v for name, v in given.items() if v is not None}
    borrowed = ", ".join(name for name in estimates.index if name not in known)
    start = {str(name): float(known.get(name, value)) for name, value in estimates.items()}
    return start, [f"Both start from the model's own estimates of {borrowed}."] if borrowed else []


def _along(centre: Any, multiples: list[float], refit: Any) -> "pd.DataFrame":
    """The estimates at each multiple of λ, outward from the fit at λ itself."""
    import pandas as pd

    middle, fits = multiples.index(1.0), {1.0: centre}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QLPSplineWarning)
        for side in (multiples[:middle][::-1], multiples[middle + 1 :]):
            last = centre
            for factor in side:
                fits[factor] = refit(factor, last)
                last = fits[factor] if fits[factor].converged else last
    return pd.DataFrame([fits[f].params * (1 if fits[f].converged else np.nan) for f in multiples])
