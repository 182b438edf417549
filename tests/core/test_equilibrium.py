"""The steady state of a linear system, which is found without an integrator."""

import numpy as np
import pytest
from scipy.linalg import expm

from qlpspline.core.ivp import equilibrium as module


def linear(matrix, inflow):
    """x′ = A x + θ·inflow, at θ = 1."""

    def jet(states):
        fixed = np.broadcast_to(
            np.column_stack([matrix, inflow]), (len(states), len(inflow), len(inflow) + 1)
        )
        return np.concatenate([fixed, (states @ matrix.T + inflow)[..., None]], axis=-1)

    return module.Autonomous(lambda x, _: matrix @ x + inflow, jet)


@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_compartments_settle_where_the_exponential_says(seed, is_closed, monkeypatch):
    rng = np.random.default_rng(seed)
    flows = 10 ** rng.uniform(-1, 1, (4, 4)) * (1 - np.eye(4))
    matrix = flows - np.diag(flows.sum(0) + (not is_closed) * rng.uniform(0.1, 1, 4))
    inflow, guess = (not is_closed) * rng.uniform(0, 1, 4), rng.uniform(0.5, 2, 4)
    whole = np.zeros((5, 5))
    whole[:4] = np.column_stack([matrix, inflow])
    expected = (expm(500 * whole) @ np.append(guess, 1))[:4]
    monkeypatch.setattr(module, "lsoda", None)
    found = module.equilibrium(linear(matrix, inflow), np.column_stack([np.zeros(4), guess]))
    np.testing.assert_allclose(found, np.column_stack([expected * (not is_closed), expected]), atol=1e-9)


@pytest.mark.parametrize("matrix", [[[0, 1], [-1, 0]], [[0.1, 0], [0, -1]]], ids=["centre", "saddle"])
def test_one_that_does_not_decay_has_none(matrix):
    system = linear(np.array(matrix, dtype=float), np.ones(2))
    with np.errstate(all="ignore"):
        assert module.equilibrium(system, np.array([[0.0, 2.0], [0.0, 3.0]])) is None
