"""A start, or a scale, that is absurd neither ends the fit nor gets the wrong blame."""

import numpy as np
import pytest

import qlpspline as qp
from qlpspline.fitting.multistart import solution_plan

pytestmark = pytest.mark.filterwarnings("ignore::qlpspline.QLPSplineWarning")

TIMES = np.arange(1.0, 16)
GROWTH = qp.ODE({"x": "r*x*(1 - x/K)"})
COUNTS = np.random.default_rng(0).poisson(300 / (1 + 59 * np.exp(-0.5 * TIMES)))


def growth(**options):
    return qp.QLPSpline(GROWTH, {"time": TIMES, "x": COUNTS}, domain=(0, None), initial={"x": 5}, **options)


def test_a_start_that_fails_in_linear_algebra_is_passed_over(monkeypatch):
    expected, follow, calls = growth().fit().llf, solution_plan.follow, []

    def failing_once(*arguments, **options):
        calls.append(None)
        if len(calls) == 1:
            raise np.linalg.LinAlgError("singular")
        return follow(*arguments, **options)

    monkeypatch.setattr(solution_plan, "follow", failing_once)
    assert growth().fit().llf == pytest.approx(expected, abs=1e-3) and len(calls) > 1


@pytest.mark.parametrize("seed", [1e-3, 1, 1e3])
def test_a_seed_that_is_soon_outgrown_hides_no_huge_rate(seed):
    ode = qp.ODE({"nuclei": "rate", "mass": "1e-17*nuclei*(1 - mass)"})
    data = {"time": TIMES, "mass": -np.expm1(-0.01 * TIMES**2) + 0.002 * (-1) ** TIMES}
    results = qp.QLPSpline(ode, data, domain=(0, None), initial={"nuclei": seed, "mass": 0}).fit()
    assert results.converged and results.params["rate"] == pytest.approx(2e15, rel=0.01)


@pytest.mark.parametrize("family", ["normal", "poisson", "negbinomial"])
def test_a_lone_start_with_a_solution_is_not_blamed_for_overflow_or_a_zero_mean(family):
    model, rng = growth(family=family), np.random.default_rng(0)
    best = model.fit().llf
    for factors in 10 ** rng.uniform(-5, 5, (5, 2)):
        try:
            results = model.fit({"r": 0.5 * factors[0], "K": 300 * factors[1]}, n_starts=1)
        except qp.InputError as error:
            assert "have a solution at start_params" in str(error)
        else:
            assert results.llf > best - 0.1 or results.notes
