"""The random parameters of a fit, with the user's labels."""

import numpy as np
import pandas as pd

from qlpspline._errors import InputError
from qlpspline.core.density.random import RandomEffects
from qlpspline.fitting.result import Population
from qlpspline.model.fit import Fit, t_quantile

_LOGARITHMIC = 1.0
"""A variance with a larger relative error than this is too near zero for an interval on its logarithm."""


def parts(fit: Fit, what: str) -> tuple[RandomEffects, Population]:
    random, population = fit.estimate.problem.random, fit.estimate.population
    if random is None or population is None:
        raise InputError(f"{what} needs a model with random parameters. Name them in random.")
    return random, population


def _groups(fit: Fit) -> pd.Index:
    table = fit.design.table
    return (
        pd.RangeIndex(1)
        if table.group_labels is None
        else pd.Index(table.group_labels, name=table.group_name)
    )


def covariance(fit: Fit) -> pd.DataFrame:
    """Like the other tables, it is empty without random parameters."""
    names, population = list(fit.design.spec.random), fit.estimate.population
    return pd.DataFrame(population and population.covariance, names, names, dtype=float, copy=True)


def deviations(fit: Fit) -> pd.DataFrame:
    problem = fit.design.problem
    if problem.random is None:
        return pd.DataFrame(index=_groups(fit))
    found = problem.random.deviations(fit.estimate.theta[problem.layout.index])
    return pd.DataFrame(found, _groups(fit), list(fit.design.spec.random))


def group_values(fit: Fit) -> pd.DataFrame:
    design = fit.design
    slots = [slot for slot in design.experiment.parameters.slots[: len(design.spec.parameters)] if slot >= 0]
    values = fit.estimate.theta[design.problem.layout.index[:, slots]]
    return pd.DataFrame(values, _groups(fit), design.spec.free)


def spreads(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Each "sd" with its "se", its "lower" and "upper" limits, and the "shrinkage"."""
    population, quantile = fit.estimate.population, t_quantile(np.inf, alpha)
    variance, error = (
        (population.covariance.diagonal(), population.variance_errors) if population else np.zeros((2, 0))
    )
    with np.errstate(all="ignore"):
        sd, factor = np.sqrt(variance), np.exp(quantile * error / variance / 2)
        is_clear = error < _LOGARITHMIC * variance
        found = {
            "sd": sd,
            "se": np.where(sd > 0, error / sd / 2, np.nan),
            "lower": np.where(is_clear, sd / factor, 0.0),
            "upper": np.where(is_clear, sd * factor, np.sqrt(variance + quantile * error)),
            "shrinkage": np.where(sd > 0, 1 - deviations(fit).std().to_numpy() / sd, 1.0),
        }
    return pd.DataFrame(found, list(fit.design.spec.random))
