"""The benchmarks keep the estimates of the release at 5f8502e, and take no more iterations.

The record must never be edited or written again. Its times are for reference, and are not tested. It has no
standard errors for the fits with modelled noise, detection limits or Student's t.
"""

import json
import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import qlpspline as qp
from benchmarks.drifting import DRIFTING
from benchmarks.problems import all_problems

HERE = Path(__file__).parent
RECORD = json.loads((HERE / "5f8502e/benchmarks.json").read_text())["fits"]

# These two are scripts, which import a neighbour by its bare name.
with patch.object(sys, "path", [*sys.path, str(HERE.parents[1] / "benchmarks")]):
    from benchmarks import families, population


def textbook(problem):
    return qp.QLPSpline(problem.ode(), problem.data).fit(problem.start)


def drifting(design):
    rng = np.random.default_rng(0)
    return design.model(design.measure(design.paths(rng), rng)).fit(compliance="ml")


def family(design):
    values = design.draw(design.mean(**design.truth), np.random.default_rng(0))
    return design.model(values, **design.options).fit()


def subjects(samples, options, likelihood):
    data = population.study(np.random.default_rng(0), 30, samples, proportional=bool(options))
    return population.model(data, **options).fit(population.START, likelihood=likelihood)


FITS = {
    **{f"problems: {each.name}": partial(textbook, each) for each in all_problems()},
    **{f"drifting: {each.name}": partial(drifting, each) for each in DRIFTING},
    **{f"families: {name}": partial(family, each) for name, each in families.DESIGNS.items()},
    **{f"population: {name}": partial(subjects, *each) for name, each in population.DESIGNS.items()},
}


@pytest.mark.parametrize("name", RECORD)
def test_a_benchmark_keeps_its_fit(name):
    expected, results = RECORD[name], FITS[name]()
    assert results.converged and np.isfinite(results.bse).all()
    assert list(results.params.index) == expected["names"]
    np.testing.assert_array_less(np.abs(results.params - expected["params"]), 0.02 * results.bse)
    if "bse" in expected:
        np.testing.assert_allclose(results.bse, expected["bse"], rtol=1e-2)
    assert results.llf == pytest.approx(expected["llf"], abs=0.01)
    # Rounding on another machine can cost a step or two.
    assert results.n_iter <= expected["n_iter"] + max(2, expected["n_iter"] // 10)
