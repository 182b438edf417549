"""The smoother and its determinant against dense matrices, at points far from any optimum."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from qlpspline.core.collocation.step import Step
from qlpspline.core.linear.riccati import variances
from qlpspline.core.linear.smoother import DriftSystem
from tests.core.dense import CASES, Dense, close

every_case = pytest.mark.parametrize("name", CASES)


@pytest.mark.parametrize("count", [1, 2, 3, 8, 13])
@pytest.mark.parametrize("learning", [False, True])
def test_the_scan_is_the_recursion(count, learning):
    transition, added, learnt = np.random.default_rng(count).normal(size=(3, count, 3, 3))
    added, learnt = added @ added.swapaxes(1, 2), learnt @ learnt.swapaxes(1, 2) * learning
    variance, expected = np.zeros((3, 3)), []
    for move, gain, information in zip(transition, added, learnt, strict=True):
        variance = move @ np.linalg.solve(np.eye(3) + variance @ information, variance) @ move.T + gain
        expected.append(variance)
    close(variances(transition, added, learnt if learning else None), expected)


def steps(name, compliance, stand_in):
    dense = Dense(CASES[name], limit=True)
    mixed = replace(
        dense.weights, compliance=np.array(compliance), limit=False, marginal=np.isfinite(compliance).all()
    )
    plain = replace(mixed, compliance=np.array(stand_in), marginal=False)
    return Step(dense.point, mixed, 1e-18), Step(dense.point, plain, 1e-18)


@every_case
def test_at_a_finite_compliance_it_is_the_band(name):
    mixed, banded = steps(name, [3.0, 20.0], [3.0, 20.0])
    close(mixed.response, banded.response, 1e-7)
    close(mixed.joint.gram, banded.joint.gram, 1e-7)
    close(mixed.coefficient_covariance, banded.coefficient_covariance, 1e-7)


@every_case
def test_an_imposed_equation_is_the_limit_of_a_high_compliance(name):
    mixed, banded = (step.profile() for step in steps(name, [np.inf, 20.0], [1e9, 20.0]))
    close(mixed.response, banded.response, 1e-3)
    close(mixed.fit.gram, banded.fit.gram, 1e-3)
    assert mixed.edf == pytest.approx(banded.edf, abs=1e-3)


@pytest.mark.parametrize("name", ["plain", "hidden state", "indirect columns", "groups", "crowded times"])
@pytest.mark.parametrize("variance", [(0.3, 0.05), (0.0, 0.05), (0.0, 0.0)])
def test_the_determinant_and_its_slopes(name, variance):
    dense = Dense(CASES[name], limit=True)
    point, variance = dense.point, np.array(variance)
    dynamics = point.process.dynamics(variance, dense.weights.state_scale)
    system = DriftSystem(dynamics, point.data.gram(dense.tau), np.arange(2))
    design, _, weight = dense.data(dense.theta)
    free = np.delete(np.arange(dense.alpha.size), (2 * point.grid.starts[:, None] + [0, 1]).ravel())

    def log_determinant(rows, variances):
        effect = design[:, free] @ linalg.inv(rows[:, free])
        return np.linalg.slogdet(np.eye(len(free)) + (effect.T * weight) @ effect * variances.ravel())[1]

    rows, slopes = point.process.sparse().toarray(), system.determinant_slopes()
    assert system.log_determinants().sum() == pytest.approx(
        log_determinant(rows, dynamics.variances), abs=1e-8
    )
    rng = np.random.default_rng(0)
    by_rows, by_variances = (
        rng.normal(size=slopes.by_matrix.shape),
        rng.normal(size=slopes.by_variances.shape),
    )
    move = np.zeros_like(rows).reshape(*by_rows.shape[:2], -1)
    for interval, first in enumerate(point.grid.basis.first):
        move[interval, :, 2 * first : 2 * first + by_rows.shape[2]] = by_rows[interval]
    up, down = (
        log_determinant(rows + h * move.reshape(rows.shape), dynamics.variances + h * by_variances)
        for h in (1e-6, -1e-6)
    )
    expected = np.vdot(slopes.by_matrix, by_rows) + np.vdot(slopes.by_variances, by_variances)
    assert (up - down) / 2e-6 == pytest.approx(expected, rel=1e-5)
