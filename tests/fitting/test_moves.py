"""The parts of one move: its coordinates, and its way back to a solution."""

import numpy as np
import pytest

from qlpspline.api.facade import unwrap
from qlpspline.core.collocation.step import Step
from qlpspline.fitting.optimise.coordinates import Chart
from tests.fitting.systems import SYSTEMS


def random_chart(seed):
    rng = np.random.default_rng(seed)
    theta = rng.choice([-1, 1], 8) * 10 ** rng.uniform(-6, 6, 8)
    low, high = (theta + sign * np.abs(theta) * rng.uniform(0.1, 3, 8) for sign in (-1, 1))
    return (
        Chart(theta, np.abs(theta) * 10 ** rng.uniform(-4, 1, 8), rng.random(8) < 0.3, low, high),
        low,
        high,
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_chart_is_the_identity_to_first_order_and_lands_on_bounds(seed):
    chart, low, high = random_chart(seed)
    change = 1e-6 * chart.unit
    np.testing.assert_allclose(chart.moved(change) - chart.theta, change, rtol=1e-4)
    assert (chart.moved(chart.least) == low).all()
    assert (chart.moved(chart.most) == high).all()
    np.testing.assert_allclose(chart.moved((1 - 1e-9) * chart.most), high, rtol=1e-5)


def test_a_well_determined_parameter_moves_by_factors():
    chart = Chart(
        np.array([3.0]), np.array([1e-6]), np.array([False]), np.array([-np.inf]), np.array([np.inf])
    )
    assert chart.moved(-2 * chart.unit) == pytest.approx(3 * np.exp(-2))


@pytest.mark.parametrize("damping", [0.0, 1e3])
def test_a_solution_needs_no_correction_whatever_the_damping(damping):
    system = SYSTEMS["infectives only"]
    estimate = unwrap(system.model(system.data()).fit()).estimate
    point = estimate.step.point
    # With other data the same solution is far from the optimum.
    point.data.residual += 300.0
    step = Step(point, estimate.weights, damping=damping)
    change, gradient = step.towards([rows.residual for rows, _ in step.terms])
    assert np.abs(change / estimate.weights.state_scale).max() < 1e-5
    assert np.abs(gradient).max() < 1e-4 * np.abs(step.joint.gradient).max()
