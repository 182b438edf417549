"""Populations with closed forms, and their marginal likelihood by quadrature."""

import numpy as np
import pandas as pd
from scipy import special

import qlpspline as qp

DECAY = qp.ODE({"x": "-k*x"})
TIMES = np.array([0.5, 1.0, 2.0, 4.0, 7.0])


def frame(values, times=TIMES, name="x"):
    """From [subject, time]."""
    subjects = np.repeat(np.arange(len(values)), len(times))
    return pd.DataFrame({"subject": subjects, "time": np.tile(times, len(values)), name: np.ravel(values)})


def decay(data, **options):
    return qp.QLPSpline(DECAY, data, group="subject", domain=(0, None), **{"initial": {"x": "x0"}} | options)


def curves(rng, count, k=0.3, x0=100.0, sd_k=0.3, sd_x0=0.0):
    rates, starts = (np.exp(sd * rng.standard_normal((count, 1))) for sd in (sd_k, sd_x0))
    return x0 * starts * np.exp(-k * rates * TIMES)


def by_quadrature(log_density, sd):
    """`log_density` takes the deviations as [node, 1, 1], and gives [node, subject, time]."""
    nodes = np.linspace(-6, 6, 801)
    weights = -(nodes**2) / 2 + np.log((nodes[1] - nodes[0]) / np.sqrt(2 * np.pi))
    return special.logsumexp(np.nansum(log_density(sd * nodes[:, None, None]), 2) + weights[:, None], 0).sum()
