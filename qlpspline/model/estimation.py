"""From a design and the arguments of `fit`, through the fitting layer, to a `Fit`."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import qlpspline._arguments as arguments
from qlpspline._errors import InputError, InputTypeError
from qlpspline.core.arrays import Array
from qlpspline.core.collocation.cost import TooLarge
from qlpspline.core.collocation.knots import Curves
from qlpspline.core.ivp.batch import solved_at_data
from qlpspline.core.problem import Problem
from qlpspline.data import read_table
from qlpspline.equations.steady import NONE_REACHED
from qlpspline.fitting.driver import (
    COV_TYPES,
    RULES,
    Compliance,
    Observer,
    Options,
    PaperStart,
    Progress,
    Starts,
    Watch,
    best_yet,
    fit,
    paper_knots,
    solution_at,
)
from qlpspline.fitting.result import Estimate, FitError
from qlpspline.model.assembly import check_enough
from qlpspline.model.design import Design
from qlpspline.model.experiment import likelihood_option
from qlpspline.model.fit import Fit, check_cov_type, log_likelihood, make_fit
from qlpspline.model.hints import check_estimable, make_starts, read_starts
from qlpspline.model.measurement import check_means, vanished

_MARGINAL = 'compliance="ml"'
_MOST_PLACES = 4
"""Process noise can move an estimated time to another place, but seldom to one that was far behind."""


def estimate(
    design: Design, given: Mapping[str, Any], observer: Observer | None, keep: Callable[[Fit], None]
) -> Fit:
    """The fit for the arguments of `QLPSpline.fit`, without notes. On an interrupt, `keep` gets the best."""
    spec, deadline = design.spec, _deadline(given["time_limit"])
    method = arguments.choice(given["method"], ("auto", "paper"), "method")
    cov_type = arguments.choice(given["cov_type"], COV_TYPES, "cov_type")
    for_paper = [given[f"start_{name}"] for name in ("compliance", "precision", "states")]
    if method != "paper" and any(value is not None for value in for_paper):
        raise InputError('start_compliance, start_precision and start_states need method="paper".')
    compliance = read_compliance(given["compliance"], given["process_noise"], design.system.states)
    _check_compliance(compliance, design, method)
    check_cov_type(cov_type, compliance, design)
    basis = design.basis(paper_knots(design.problem) if method == "paper" else None)
    searched = design.pooled
    rigid = _rigid_option(design, compliance, method)
    problem = _problem(design, searched, rigid)
    totals = np.full(problem.n_states - len(compliance.values), np.inf)
    compliance = replace(compliance, values=np.append(compliance.values, totals))
    (start, *rows), further = read_starts(given["start_params"], searched), list[Array]()
    if rigid and method != "paper" and searched.problem.moves:
        start, *further = _placed(searched, start)
    starts = make_starts(problem, start, further, rows)
    n_starts = _n_starts(given["n_starts"], len(rows) + 1)
    progress = Progress(n_starts, log_likelihood(design, 0.0))
    options = Options(
        compliance=compliance,
        basis=basis,
        degree=spec.degree,
        maxiter=None if given["maxiter"] is None else arguments.count(given["maxiter"], "maxiter", 1),
        tol=None if given["tol"] is None else arguments.positive_number(given["tol"], "tol"),
        watch=Watch(observer, deadline, progress),
        n_starts=n_starts,
        is_wide=n_starts is not None,
        n_jobs=arguments.n_jobs(given["n_jobs"]),
        is_exact=_is_exact(given["likelihood"], design, compliance),
    )
    if method == "paper" and (options.n_starts or 1) > 1:
        raise InputError('method="paper" follows one start, so n_starts cannot be more. Use method="auto".')
    paper = read_paper_start(design, *for_paper) if method == "paper" else None
    task = _held_still(design.problem, rigid), starts, options, paper

    def made(found: Estimate) -> Fit:
        return make_fit(design, found.amended(ended_by=options.watch.cause), method, cov_type, compliance)

    try:
        found = fit(*task)
    except KeyboardInterrupt:
        with suppress(FitError, np.linalg.LinAlgError):
            keep(made(best_yet(*task)))
        raise
    except TooLarge as error:
        raise InputError(_too_large(design, error)) from None
    except FitError:
        raise InputError(_no_fit(problem, starts)) from None
    finally:
        progress.close()
    if (scored := found.step.point.scored) and (lost := vanished(design.problem, scored.mean)).any():
        check_means(design.table, lost & _always_vanish(found, starts))
        found = found.amended(failure="iteration")
    return made(found)


def _deadline(limit: Any) -> float:
    if limit is None or (isinstance(limit, float) and limit == np.inf):
        return np.inf
    return time.time() + arguments.positive_number(limit, "time_limit")


def _n_starts(given: Any, n_rows: int) -> int | None:
    """Several rows of `start_params` are all the starts, unless more are asked for."""
    if given is None:
        return n_rows if n_rows > 1 else None
    if (count := arguments.count(given, "n_starts", 1)) < n_rows:
        raise InputError(f"n_starts is {count}, and start_params has {n_rows} rows. Leave n_starts out.")
    return count


def fit_by_default(design: Design, start: Array | None = None, n_starts: int | None = None) -> Fit:
    """The fit with the ODE imposed. Of `start`, only the typical values count."""
    problem = design.pooled.problem
    check_estimable(problem, design.pooled.experiment.free, "")
    theta = np.full(problem.layout.size, np.nan) if start is None else start[: problem.layout.size].copy()
    choice = np.full(problem.n_states, np.inf)
    choice[design.stated] = np.nan
    try:
        found = fit(
            design.problem, make_starts(problem, theta), Options(Compliance(choice), n_starts=n_starts)
        )
    except (FitError, TooLarge):
        raise InputError("The equations could not be fitted from any start.") from None
    return make_fit(design, found, "auto", "hessian", Compliance(choice))


def _rigid_option(design: Design, compliance: Compliance, method: str) -> str:
    """The option, if any, under which the knots cannot follow a time that is estimated."""
    if method == "paper":
        return 'method="paper"'
    if design.spec.knots is not None:
        return "knots"
    if compliance.is_default or np.isinf(compliance.values).all():
        return ""
    return compliance.option if compliance.is_marginal else "a finite compliance"


def _problem(design: Design, searched: Design, rigid: str) -> Problem:
    """The one whose starts are searched, once the options are known to go together."""
    problem, is_penalised = searched.problem, rigid not in ("", _MARGINAL, "process_noise")
    check_enough(design.problem)
    if is_penalised and design.spec.random:
        raise InputError(f"random cannot be combined with {rigid}. Use the defaults, or {_MARGINAL}.")
    if is_penalised and (option := likelihood_option(design.table, design.spec)):
        raise InputError(f"{option} cannot be combined with {rigid}. Use the defaults, or {_MARGINAL}.")
    check_estimable(problem, searched.experiment.free, rigid)
    return _held_still(problem, rigid)


def _placed(design: Design, start: Array) -> list[Array]:
    """Starts for a fit that cannot search over its estimated times: where the default fit found them.

    A time that the user has given stays first.
    """
    sets_times, starts = design.experiment.schedule.sets_times, []
    if not np.isnan(start[sets_times]).any():
        starts.append(start)
    with suppress(InputError):
        for outcome in fit_by_default(design, start).outcomes:
            is_new = not any(
                np.allclose(outcome.theta[sets_times], each[sets_times], rtol=0.05) for each in starts
            )
            if is_new and np.isfinite(outcome.deviance) and len(starts) < _MOST_PLACES:
                starts.append(outcome.theta)
    return starts or [start]


def _held_still(problem: Problem, rigid: str) -> Problem:
    return replace(problem, moves=False) if rigid and problem.moves else problem


def _always_vanish(found: Estimate, starts: Starts) -> Array | bool:
    """Which counts have a mean of zero at the balanced sizes too, and so not just where a poor start led."""
    theta = starts.unaided.first.theta
    if not starts.is_given or len(theta) < len(found.theta):
        return True
    point = solution_at(found, theta, found.held_initial)
    return point is not None and point.scored is not None and vanished(found.problem, point.scored.mean)


def _no_fit(problem: Problem, starts: Starts) -> str:
    """Why no start led anywhere, as far as the first one shows."""
    theta, initial = starts.first.theta, problem.initial
    if initial and initial.is_steady and np.isnan(initial.at(theta[problem.layout.index])).any():
        return NONE_REACHED.format("at any start that was tried")
    if starts.is_given and np.isfinite(solved_at_data(problem.at(theta), theta)).all():
        return (
            "The equations have a solution at start_params, but it is too fast or too far from the data to "
            "set out from. Give nearer values, or leave out both start_params and n_starts."
        )
    return (
        "The equations are undefined or overflow at every start that was tried. Look for a root or logarithm "
        "of a negative number, or a division by zero. Give start_params or bounds, and name in positive the "
        "states that must stay above zero."
    )


def _too_large(design: Design, error: TooLarge) -> str:
    problem = design.problem
    return (
        f"The fit would need about {error.needed / 1e9:,.1f} GB of memory, and there are "
        f"{error.available / 1e9:,.1f} GB. It has {problem.n_states:,} states on {error.intervals:,} knot "
        f"intervals, and {len(design.spec.free):,} parameters. Fit a shorter record, fewer groups or fewer "
        "states, fix some parameters, or give fewer knots. With many states, the least memory is needed by "
        "equations written as text, the default compliance, and known initial values for the hidden states."
    )


def _is_exact(given: Any, design: Design, compliance: Compliance) -> bool:
    """Whether a quadrature is called for. Where nothing is integrated out, the likelihood is exact anyway."""
    if arguments.choice(given, ("laplace", "exact"), "likelihood") == "laplace":
        return False
    if compliance.is_marginal:
        raise InputError(
            f'likelihood="exact" cannot be combined with {compliance.option}. Leave it out: the fit '
            "checks its approximation, and has a note if that is poor."
        )
    if not design.spec.random:
        raise InputError(
            'likelihood="exact" needs random. Without random parameters nothing is integrated out, so leave '
            "it out."
        )
    return True


def read_compliance(given: Any, process_noise: Any, states: Sequence[str]) -> Compliance:
    """A known process noise makes the likelihood marginal. Equations left to the default are then imposed."""
    noises = _read_process_noise(process_noise, states)
    if arguments.is_labelled(given):
        for state in noises.keys() & arguments.by_name(given, states, "state", "compliance").keys():
            raise InputError(f"{state!r} is in both compliance and process_noise. Remove it from one.")
        given = dict(given.items()) | dict.fromkeys(noises, np.inf)
    choice = _read_choice(given, states)
    if not noises:
        return choice
    if choice.rule not in ("schall", "ml"):
        raise InputError(
            f'process_noise cannot be combined with compliance="{choice.rule}". Use {_MARGINAL}.'
        )
    values = np.where(choice.selected & (not choice.is_marginal), np.inf, choice.values)
    for state, noise in noises.items():
        values[states.index(state)] = noise**-2 if noise else np.inf
    return Compliance(values, "ml", each=True)


def _read_process_noise(given: Any, states: Sequence[str]) -> dict[str, float]:
    found = arguments.by_name(given, states, "state", "process_noise")
    noises = {state: arguments.number(value, f"process_noise[{state!r}]") for state, value in found.items()}
    for state, noise in noises.items():
        if not (noise == 0 or 1e-150 < noise < 1e150):
            raise InputError(
                f"process_noise[{state!r}] is {noise:g}. Give a standard deviation, or zero for none."
            )
    return noises


def _read_choice(given: Any, states: Sequence[str]) -> Compliance:
    if isinstance(given, str):
        return Compliance(np.full(len(states), np.nan), arguments.choice(given, RULES, "compliance"))
    if not arguments.is_labelled(given):
        return Compliance(np.full(len(states), _one_compliance(given, "compliance")))
    found = arguments.by_name(given, states, "state", "compliance")
    rules = {arguments.choice(v, RULES, f"compliance[{s!r}]") for s, v in found.items() if isinstance(v, str)}
    if len(rules) > 1:
        raise InputError(
            f"compliance names the rules {', '.join(sorted(rules))}. Use one rule for all states."
        )
    arguments.require_all(found, states, "compliance")
    values = [
        np.nan if isinstance(found[state], str) else _one_compliance(found[state], f"compliance[{state!r}]")
        for state in states
    ]
    return Compliance(np.array(values), min(rules, default="schall"), each=True)


def _one_compliance(given: Any, where: str) -> float:
    is_infinite = isinstance(given, float | np.floating) and given == np.inf
    return np.inf if is_infinite else arguments.positive_number(given, where)


def _check_compliance(choice: Compliance, design: Design, method: str) -> None:
    """Only knots that the fit places can impose an equation, or hold a kink at each observation."""
    if not (choice.is_marginal or np.isinf(choice.values).any()):
        return
    asked = choice.option if choice.is_marginal else "An infinite compliance"
    if method == "paper":
        raise InputError(f'{asked} cannot be combined with method="paper". Leave method out.')
    if design.spec.knots is not None:
        raise InputError(f"{asked} cannot be combined with knots, since it places its own. Leave knots out.")
    if choice.is_marginal and design.spec.conditions:
        raise InputError(
            f"{asked} cannot be combined with conditions. Give a value at the start in initial, and a later "
            "one as a row of the data, with a high weight."
        )


def _for_all(given: Any, names: Sequence[str], kind: str, where: str) -> Array | None:
    return None if given is None else arguments.spread_over_all(given, names, kind, where)


def read_paper_start(design: Design, compliance: Any, precision: Any, states: Any) -> PaperStart:
    if states is None or isinstance(states, str):
        states = arguments.choice(states or "smooth", ("smooth", "constant"), "start_states")
    else:
        states = _curves(design, states)
    return PaperStart(
        _for_all(compliance, design.system.states, "state", "start_compliance"),
        _for_all(precision, design.table.columns, "observed column", "start_precision"),
        states,
    )


def _curves(design: Design, frame: Any) -> Curves:
    """Straight lines through a frame such as `predict` or `simulate` returns."""
    if not isinstance(frame, pd.DataFrame):
        raise InputTypeError(
            'start_states must be "smooth", "constant" or a DataFrame with a column per state.'
        )
    table, states = design.table, design.system.states
    name = table.axis.name
    times = frame[name] if name in frame.columns else frame.index.get_level_values(-1)
    columns = {state: frame[state].to_numpy() for state in states if state in frame.columns}
    if not columns:
        raise InputError(f"start_states has no column for any of the states: {', '.join(states[:20])}.")
    loaded = read_table(
        {" time": table.axis.to_numbers(times, "start_states"), **columns}, time=" time", states=states
    )
    owner = np.full(len(loaded.rows), -1)
    if table.group_name in (*frame.columns, *frame.index.names) and table.group_labels is not None:
        labels = frame.reset_index(allow_duplicates=True)[table.group_name]
        owner = pd.Index(table.group_labels).get_indexer(labels)[loaded.rows]

    def curves(times: Array, group: Array) -> Array:
        found = np.full((len(times), len(states)), np.nan)
        for each in np.unique(group):
            for column, values in zip(loaded.columns, loaded.values.T, strict=True):
                rows = ~np.isnan(values) & ((owner == each) | (owner < 0).all())
                if rows.any():
                    wanted = group == each
                    found[wanted, states.index(column)] = np.interp(
                        times[wanted], loaded.times[rows], values[rows]
                    )
        logged = design.problem.process.logged
        found[:, logged] = np.log(found[:, logged])
        return found

    return curves
