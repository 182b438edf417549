"""The default fit, with no start and from a bad one, against least squares around an integrator."""

from functools import cache

import numpy as np
import pytest

from tests.fitting.systems import SYSTEMS
from tests.oracle import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore::qlpspline.QLPSplineWarning")


@cache
def solved(kind):
    system = SYSTEMS[kind]
    data = system.data(seed=1)
    return system.model(data), system.reference(data)


@pytest.mark.parametrize("kind", SYSTEMS)
def test_with_no_start_and_from_starts_up_to_ten_times_off(kind):
    model, reference = solved(kind)
    rng = np.random.default_rng(0)
    truth = SYSTEMS[kind].params
    for start in (None, *({k: v * 10 ** rng.uniform(-1, 1) for k, v in truth.items()} for _ in range(2))):
        results = model.fit(start)
        if kind == "heartbeat" and results.params["w1"] > results.params["w2"]:
            # The equations are the same with w1 and w2 swapped.
            assert results.converged
        else:
            assert_matches(results, reference)
        assert results.ssr == pytest.approx(reference.ssr, rel=2e-3)


def test_initial_values_and_their_errors():
    model, reference = solved("infectives only")
    results = model.fit()
    np.testing.assert_allclose(results.initial, reference.params[["S", "I"]], rtol=2e-3)
    np.testing.assert_allclose(results.initial_bse, reference.bse[["S", "I"]], rtol=1e-2)
