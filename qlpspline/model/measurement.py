"""How the data arise from the curves: each column's family, scale and limits, as the core's `Likelihood`."""

import re
from dataclasses import replace

import numpy as np

from qlpspline._errors import InputError
from qlpspline.core.arrays import Array
from qlpspline.core.collocation.noise import LEAST_NOISE
from qlpspline.core.density.families import FAMILIES, LEAST_MEAN, Family, TruncatedNormal
from qlpspline.core.density.likelihood import Likelihood, StandIn
from qlpspline.core.density.priors import Prior
from qlpspline.core.model.process import ModelFunction, Observation, Transform
from qlpspline.core.problem import Problem
from qlpspline.data import Table
from qlpspline.model.experiment import Experiment
from qlpspline.model.specification import Specification, size_name

_CENSORED_WEIGHT = 0.1
"""A limit's weight in the stand-in, where a limit passes for a measurement."""
_MOST_SIZE = 1e4
"""The most size, in multiples of the largest count or of 100. The variance is then Poisson's to 4 digits."""
_ROOT_FLOOR = 0.05
"""The least count under a root, in the stand-in. Below it the root would magnify the curve's error."""
_LOG_FLOOR = 1.0
"""Below this count the stand-in's logarithm goes on as a straight line."""
_TRUNCATED = TruncatedNormal()


def with_likelihood(problem: Problem, table: Table, spec: Specification, experiment: Experiment) -> Problem:
    """The problem with its likelihood, from the problem as it would be with Gaussian noise."""
    schedule, layout = experiment.schedule, problem.layout
    assert schedule.formulas.scales is not None
    logged = np.isin(np.arange(problem.n_states), problem.process.logged)
    scale = ModelFunction(
        schedule.formulas.scales, schedule.slots, schedule.constants, len(layout.varying), logged
    )
    families = [_family(table, spec, k) for k in range(len(table.columns))]
    noise_only = np.isin(layout.parameter, [experiment.free.index(name) for name in experiment.noise_only])
    limits = _limits(problem, table)
    likelihood = Likelihood(
        families, scale, table.weights, limits, noise_only, _stand_in(problem, table, spec, families)
    )
    low, high, priors = _bounds_and_priors(problem, table, spec, experiment)
    problem = replace(
        problem,
        likelihood=likelihood,
        priors=priors,
        low=low,
        high=high,
        weights=1.0 * (table.weights > 0),
        known_precision=np.ones(len(families)),
        pooled=False,
    )
    _check_first_rows(problem, table, experiment)
    return problem


def _family(table: Table, spec: Specification, column: int) -> Family:
    name = table.columns[column]
    family = FAMILIES[spec.family.get(name, "normal")]
    values, weights = table.values[:, column], table.weights[:, column]
    if not family.is_count:
        is_censored = table.limits is not None and np.isfinite(table.limits[..., column]).any()
        return _TRUNCATED if is_censored and family.name == "normal" else family
    if (bad := np.flatnonzero((weights > 0) & ((values < 0) | (values % 1 != 0)))).size:
        raise InputError(
            f'{_place(table, bad[0], column)} is {values[bad[0]]:g}, but family "{family.name}" is for '
            "counts. Give whole numbers from zero up, or use another family."
        )
    if not np.isin(weights, (0, 1)).all():
        raise InputError(
            f'weights cannot be combined with family "{family.name}" for {name!r}, whose mean sets its '
            "variance. Put the effort or exposure in observe."
        )
    return family


def _place(table: Table, row: int, column: int) -> str:
    whose = "" if table.group_labels is None else f" of group {table.group_labels[table.group[row]]!r}"
    return f"The value of {table.columns[column]!r} at {table.axis.describe(table.times[row])}{whose}"


def _limits(problem: Problem, table: Table) -> Array | None:
    if table.limits is None:
        return None
    limits = table.limits.copy()
    for column, transform in problem.observation.transforms.items():
        column_limits = limits[..., column]
        with np.errstate(all="ignore"):
            column_limits[:] = np.where(
                np.isfinite(column_limits), transform(column_limits)[0], column_limits
            )
    return limits


def _stand_in(problem: Problem, table: Table, spec: Specification, families: list[Family]) -> StandIn:
    """A root evens out the noise of counts, and goes half-way for noise that grows with the signal.

    An unknown rate must be led across the decades from small counts to large ones, which takes a logarithm.
    """
    transforms, values = dict(problem.observation.transforms), problem.values.copy()
    for column, (name, family) in enumerate(zip(table.columns, families, strict=True)):
        column_values, text = (
            values[:, column],
            spec.noise.get(name) if isinstance(spec.noise, dict) else None,
        )
        grows = (
            isinstance(text, str)
            and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text)
            and (column_values >= 0).all()
            and column_values.any()
            and column not in transforms
        )
        if family.is_count or grows:
            floor = _ROOT_FLOOR if family.is_count else 1e-4 * column_values[column_values > 0].min()
            is_led = family.is_count and bool(spec.smooths)
            transforms[column] = Transform("log", _LOG_FLOOR) if is_led else Transform("sqrt", floor)
            column_values[:] = np.where(
                table.weights[:, column] > 0, transforms[column](column_values)[0], 0.0
            )
    weights = table.weights
    if table.limits is not None:
        weights = weights * np.where(
            (table.values <= table.limits[0]) | (table.values >= table.limits[1]), _CENSORED_WEIGHT, 1.0
        )
    observation = Observation(problem.observation.function, problem.observation.state, transforms)
    pooled = problem.pooled and not any(each.is_count for each in families)
    return StandIn(observation, values, weights, problem.known_precision, pooled)


def _bounds_and_priors(
    problem: Problem, table: Table, spec: Specification, experiment: Experiment
) -> tuple[Array, Array, list[Prior]]:
    low, high, priors = problem.low.copy(), problem.high.copy(), []
    places = {
        name: np.unique(each) for name, each in zip(experiment.free, problem.layout.index.T, strict=True)
    }
    for name in experiment.unnamed:
        low[places[name]] = LEAST_NOISE * np.sqrt(problem.variation / problem.counts).min()
    for column, name in enumerate(table.columns):
        if spec.family.get(name) == "negbinomial" and (at := places.get(size_name(name))) is not None:
            low[at] = np.maximum(low[at], 0.0)
            high[at] = np.minimum(
                high[at], np.maximum(_MOST_SIZE * max(problem.values[:, column].max(), 100), 10 * low[at])
            )
    for name, stated in spec.priors.items():
        density, at = stated.frozen(), places[name]
        least, most = map(float, density.support())
        low[at], high[at] = np.maximum(low[at], least), np.minimum(high[at], most)
        priors.append(Prior(at, density, (least, most), float(np.ptp(density.ppf([0.25, 0.75])))))
    return low, high, priors


def _check_first_rows(problem: Problem, table: Table, experiment: Experiment) -> None:
    """Refuses a mean or a scale that is zero at known initial values, whatever the parameters."""
    rows = np.flatnonzero(problem.is_at_start)
    if not len(rows) or problem.initial is None or problem.likelihood is None or problem.initial.is_steady:
        return
    theta, group, times = experiment.schedule.generic(), problem.group[rows], problem.times[rows, None]
    states = np.full((len(rows), 1, problem.n_states), 0.7)
    with np.errstate(all="ignore"):
        states[:, 0, problem.initial.states] = problem.initial.at(theta[problem.layout.index])[group, :, -1]
        try:
            places = None if problem.covariates is None else problem.covariates[rows]
            given = times, states, problem.parameters(theta, group), problem.inputs(times, group, places)
        except InputError:  # an input that a file could not hold
            return
        mean = problem.observation.values(*given)[:, 0]
        scale = problem.likelihood.scale.jet(*given)[:, 0, :, -1]
    for row, column in np.argwhere((scale == 0) & (problem.weights[rows] > 0)):
        raise InputError(
            f"{_place(table, rows[row], column)} has a noise of zero, since the curve starts at zero. Drop "
            "that row, or add a constant term to its noise."
        )
    means = np.ones(problem.values.shape)
    means[rows] = mean != 0
    check_means(table, vanished(problem, means))


def vanished(problem: Problem, mean: Array) -> Array:
    """[row, column]: the counts above zero whose `mean` is zero."""
    assert problem.likelihood is not None
    counted = np.array([family.is_count for family in problem.likelihood.families])
    seen = (problem.values > 0) & (problem.likelihood.sides(problem.values) >= 0)
    return counted & seen & (np.abs(mean) < LEAST_MEAN**2)


def check_means(table: Table, impossible: Array) -> None:
    """Refuses the first of the `impossible` counts, as [row, column]."""
    for row, column in np.argwhere(impossible):
        raise InputError(
            f"{_place(table, row, column)} is a count above zero, where the model's mean must be "
            "zero. If it is a total, its interval is empty: start the domain earlier, with domain=(start, "
            "None). Otherwise estimate the initial value, or add a background rate in observe."
        )
