"""What `converged` promises: the likelihood is that of the ODE's solution, or a note says otherwise."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import qlpspline as qp
from qlpspline.api.facade import unwrap
from qlpspline.fitting.accuracy.verification import follows_departure, verify
from qlpspline.fitting.trace import Trace
from tests.fitting.systems import SYSTEMS, grid

pytestmark = pytest.mark.filterwarnings("ignore::qlpspline.QLPSplineWarning")
TIMES = np.linspace(0, 10, 21)
NOISE = np.random.default_rng(0).standard_normal(21)


@pytest.mark.parametrize("known", [(), ("x", "y", "z")])
def test_a_long_chaotic_record_is_checked_in_pieces_and_says_so(known, tmp_path):
    system = replace(SYSTEMS["chaos"], times=grid(20, 400), known=known)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = system.model(system.data()).fit(system.params)
    assert results.converged
    np.testing.assert_allclose(results.params, list(system.params.values()), rtol=0.03)
    assert "checked in" in results.notes[-1]
    assert not any("checked in" in str(warning.message) for warning in caught)
    results.save(tmp_path / "fit.json")
    assert qp.load(tmp_path / "fit.json").notes == results.notes


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_on_the_edge_of_a_blow_up_has_the_likelihood_of_one_integration(seed):
    """Pests that multiply as their square escape, unless the predators catch up in time."""
    ode = qp.ODE({"pest": "r*pest^2 - a*pest*hunter", "hunter": "b*pest*hunter - d*hunter"})
    initial, truth = {"pest": 1.0, "hunter": 0.2}, {"r": 0.5, "a": 1.0, "b": 0.8, "d": 0.3}
    rng, times = np.random.default_rng(seed), TIMES[:12]
    values = ode.simulate(times, initial, truth)["hunter"].to_numpy() + 0.3 * rng.standard_normal(12)
    start = {name: value * 3.0 ** rng.choice([-1, 1]) for name, value in truth.items()}
    results = qp.QLPSpline(ode, {"time": times, "hunter": values}, initial=initial).fit(start, n_starts=3)
    assert results.converged
    ssr = ((ode.simulate(times, initial, results.params)["hunter"] - values) ** 2).sum()
    assert results.ssr == pytest.approx(ssr, rel=2e-3)


def decay(**options):
    data = {"time": TIMES, "x": 5 * np.exp(-0.4 * TIMES) + 0.05 * NOISE}
    return data, unwrap(qp.QLPSpline(qp.ODE({"x": "-k*x"}), data, noise=0.05).fit(**options)).estimate


def test_curves_that_belong_to_other_parameters_are_refuted():
    estimate = decay()[1]
    steps = estimate.step, replace(estimate, theta=1.01 * estimate.theta).step
    right, wrong = (verify(step, Trace(0), 1.0, in_pieces=True).excess for step in steps)
    assert right < 1 < wrong


def test_a_pulse_between_the_nodes_is_seen_at_a_finite_compliance():
    data, estimate = decay(compliance=100)
    nodes = estimate.step.point.grid.nodes.times[2]
    pulse = f"50*exp(-((t - {nodes[1:3].mean()})/{(nodes[2] - nodes[1]) / 7})^2)"
    problem = unwrap(qp.QLPSpline(qp.ODE({"x": f"{pulse} - k*x"}), data, noise=0.05)).problem
    assert follows_departure(estimate.step)
    assert not follows_departure(replace(estimate, problem=problem).step)


def test_a_moving_jump_is_reported_at_a_finite_compliance_too():
    data = {"time": TIMES, "x": 5 * np.exp(-0.4 * np.maximum(TIMES - 2.2, 0)) + 0.05 * NOISE}
    with pytest.warns(qp.ConvergenceWarning):
        results = qp.QLPSpline(qp.ODE({"x": "-k*x*step(t - 1/k)"}), data).fit(compliance=1e4, n_starts=2)
    assert not results.converged


@pytest.mark.parametrize("rule", ["aic", "gcv"])
def test_a_criterion_settles_where_the_data_have_no_noise_but_the_process_has(rule):
    rng, level = np.random.default_rng(0), [1.0]
    for shock in rng.normal(0, 0.05, 79):
        level.append(0.95 * level[-1] + shock)
    smooth = np.convolve(level, np.ones(5) / 5, "valid")
    results = qp.QLPSpline(qp.ODE({"x": "a - k*x"}), {"time": range(76), "x": smooth}).fit(compliance=rule)
    assert results.converged
    assert results.n_iter < 60
    assert any("keeps falling" in note for note in results.notes)
