"""The banded step against the dense appendix, at points far from any optimum."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qlpspline as qp
from qlpspline.api.facade import unwrap
from qlpspline.core.collocation.grid import Grid
from qlpspline.core.collocation.linearisation import Point
from qlpspline.core.collocation.reduced import combined
from qlpspline.core.collocation.step import Step
from qlpspline.core.linear.banded import to_band
from qlpspline.fitting.optimise.compliance import leverages, linearised_penalties, score
from tests.core.dense import CASES, Case, Dense, close, right_side

every_case = pytest.mark.parametrize("name", CASES)
both_systems = pytest.mark.parametrize("limit", [False, True], ids=["finite", "limit"])


@cache
def dense_case(name, limit=False):
    return Dense(CASES[name], limit)


@cache
def residual_slopes(name):
    dense = dense_case(name)
    return dense.differences(dense.residuals)


def by_theta(step, array, group):
    """Slopes by each group's own parameters, as slopes by the whole of θ."""
    moves = np.eye(step.layout.size)
    return np.stack([combined(step.layout, array, group, move) - array[..., -1] for move in moves], axis=-1)


@every_case
def test_penalty_is_the_appendix(name):
    dense = dense_case(name)
    rows, basis = dense.point.process, dense.point.grid.basis
    matrix, vector, constant = dense.penalty(dense.theta)
    band = to_band(basis, rows.gram(dense.gamma))
    for offset in range(band.shape[1]):
        close(band[: len(band) - offset, offset], np.diag(matrix, -offset))
    assert not np.tril(matrix, -band.shape[1]).any()
    v = rows.residual - rows.apply(dense.point.coefs[..., None])[..., 0]
    weighted = v * rows.sites.weight * dense.gamma
    close(basis.assemble(rows.project(weighted[..., None])).ravel(), vector)
    close(np.vdot(weighted, v), constant)
    alpha = dense.alpha
    close(dense.point.penalties() @ dense.gamma, alpha @ matrix @ alpha + 2 * alpha @ vector + constant)


@every_case
@both_systems
def test_constrained_solve(name, limit):
    dense = dense_case(name, limit)
    step, (alpha, _, total) = dense.step(), dense.solve(dense.theta)
    found = dense.alpha + step.coefficient_change(0 * dense.theta).ravel()
    close(found, alpha)
    close(step.joint.constant, total)
    rows, values, kappa = dense.conditions(dense.theta)
    assert np.abs(rows @ found - values)[np.isinf(kappa)].max(initial=0) < (
        1e-5 if dense.slack().any() else 1e-8
    )


@every_case
@both_systems
def test_band_of_the_inverse_and_effective_dimension(name, limit):
    dense = dense_case(name, limit)
    step, covariance = dense.step(), dense.solve(dense.theta)[1]
    tolerance = 1e-6 if limit else 1e-9
    close(step.coefficient_covariance, dense.blocks(dense.solve(dense.theta, slackened=False)[1]), tolerance)
    close(step.start_variance, np.diag(covariance).reshape(-1, 2)[dense.point.grid.starts], tolerance)
    # In the limit ED is rounded to four places.
    assert step.edf == pytest.approx(dense.smoother().sum(), abs=5.1e-5 if limit else 1e-8)


@every_case
def test_linearised_penalty_of_each_state(name):
    dense = dense_case(name)
    alpha = dense.solve(dense.theta)[0]
    parts = (dense.penalty(dense.theta, unit) for unit in np.eye(2))
    close(linearised_penalties(dense.step()), [alpha @ m @ alpha + 2 * alpha @ v + c for m, v, c in parts])


@every_case
def test_profile_differentiates_alpha_and_h(name):
    dense = dense_case(name)
    step, basis = dense.step().profile(), dense.point.grid.basis
    found = by_theta(step, step.response, basis.coefficient_group).reshape(len(dense.alpha), -1)
    close(found, dense.differences(lambda theta: dense.solve(theta)[0]), 1e-6)
    slopes, weight = residual_slopes(name), dense.data(dense.theta)[2]
    close(step.fit.gradient, slopes.T @ (weight * dense.residuals(dense.theta)), 1e-6)
    close([step.fit.times(move) for move in np.eye(len(dense.theta))], (slopes.T * weight) @ slopes, 1e-6)


@pytest.mark.parametrize("name", ["plain", "hidden state", "groups"])
def test_joint_step_is_gauss_newton_in_alpha_and_theta(name):
    dense = dense_case(name)
    (t, w), (design, target, weight), n = dense.nodes(), dense.data(dense.theta), len(dense.alpha)
    bases = [(dense.b(g, t), dense.b(g, t, 1)) for g in range(dense.case.groups)]

    def residuals(z):
        ode = [(right_side(t, b0 @ z[:n], z[n:]) - b1 @ z[:n]) for b0, b1 in bases]
        return np.r_[
            np.sqrt(weight) * (design @ z[:n] - target), (ode * np.sqrt(np.outer(dense.gamma, w))).ravel()
        ]

    z = np.r_[dense.alpha, dense.theta]
    jacobian = np.transpose([residuals(z + 1e-30j * move).imag * 1e30 for move in np.eye(len(z))])
    expected = np.linalg.lstsq(jacobian, -residuals(z), rcond=None)[0]
    step = dense.step()
    change = step.joint.solve(np.zeros(3), -step.joint.gradient)
    close(np.r_[step.coefficient_change(change).ravel(), change], expected)


@pytest.mark.parametrize("name", ["plain", "indirect columns", "everything"])
def test_finite_compliance_tends_to_the_limit(name):
    dense = dense_case(name, True)
    limit = dense.step().response
    gaps = [
        np.abs(
            Step(dense.point, replace(dense.weights, compliance=np.full(2, g), limit=False)).response - limit
        )
        for g in (1e6, 1e8)
    ]
    assert gaps[1].max() == pytest.approx(gaps[0].max() / 100, rel=0.05)


def test_limit_passes_surplus_conditions_on_to_theta():
    dense = Dense(Case(initial={"x": 1.2, "y": 1.2}, conditions=(qp.Condition("y", 2.0, 1.1),)), limit=True)
    step = dense.step()
    change = step.joint.minimise(np.zeros(3), np.full(3, -np.inf), np.full(3, np.inf))
    assert (dense.point.coefs + step.coefficient_change(change))[-1, 1] == pytest.approx(1.1, abs=1e-6)


@cache
def dense_leverages(name):
    dense, slopes = dense_case(name), residual_slopes(name)
    weight = dense.data(dense.theta)[2]
    return dense.smoother() + weight * np.diag(
        slopes @ np.linalg.solve((slopes.T * weight) @ slopes, slopes.T)
    )


@every_case
def test_leverages(name):
    dense = dense_case(name)
    close(dense.point.grid.by_row(leverages(dense.step().profile())).ravel(), dense_leverages(name), 1e-5)


@every_case
@pytest.mark.parametrize("rule", ["aic", "bic", "gcv", "cv"])
def test_score(name, rule):
    dense, slopes = dense_case(name), residual_slopes(name)
    weight, residual = dense.data(dense.theta)[2], dense.residuals(dense.theta)
    root, counts = np.sqrt(weight), (dense.row_weights > 0).sum((0, 1))
    residual = residual - slopes @ np.linalg.lstsq(slopes * root[:, None], residual * root, rcond=None)[0]
    n, hat = counts.sum(), dense_leverages(name)
    residual /= {"cv": 1 - hat, "gcv": 1 - hat.sum() / n}.get(rule, 1.0)
    ssr = (dense.row_weights * residual.reshape(dense.values.shape) ** 2).sum((0, 1))
    noise = dense.case.noise
    variance = ssr.sum() / n if noise == "pooled" else ssr / counts if noise == "separate" else noise**2
    deviance = (ssr / variance + counts * np.log(variance)).sum()
    expected = deviance + {"aic": 2, "bic": np.log(n)}.get(rule, 0) * hat.sum()
    assert score(dense.step().profile(), rule) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_random_cases(seed):
    rng = np.random.default_rng(seed)
    degree, knots = int(rng.integers(2, 7)), np.sort(rng.choice(np.arange(1, 20) / 10, 5, replace=False))
    conditions = [
        qp.Condition("xy"[k], rng.uniform(0.1, 2), 1.0, int(rng.integers(2)), [None, 5.0][rng.integers(2)])
        for k in range(rng.integers(3))
    ]
    case = Case(
        columns=tuple(c for c in ("x", "y", "mixed") if rng.uniform() < 0.6) or ("x",),
        degree=degree,
        knots=tuple(np.repeat(knots, rng.integers(1, degree + 1, 5))),
        groups=int(rng.integers(1, 4)),
        varying=tuple(name for name in "abc" if rng.uniform() < 0.5),
        initial={"y": "2*a*b"} if seed % 2 else {},
        conditions=tuple(conditions),
        seed=seed,
    )
    dense = Dense(case)
    step, (alpha, covariance, _) = dense.step(), dense.solve(dense.theta)
    close(dense.alpha + step.response[..., -1].ravel(), alpha, 1e-8)
    close(step.coefficient_covariance, dense.blocks(covariance), 1e-8)


def test_effective_dimension_falls_with_compliance_to_the_free_initial_values():
    dense = Dense(Case(degree=5, knots=tuple(np.arange(1, 20) / 10), initial={"x": 1.2}))
    # Constant curves are smooth enough for the splines to hold the linearised ODE's solutions.
    point = Point(
        Grid(dense.point.grid.problem, dense.point.grid.basis), 0 * dense.point.coefs + 1.2, dense.theta
    )
    edf = [Step(point, replace(dense.weights, compliance=np.full(2, 10.0**k))).edf for k in range(-2, 8)]
    assert (np.diff(edf) < 0).all()
    assert edf[-1] == pytest.approx(1, abs=1e-4)


def test_states_held_as_logarithms_have_the_penalty_of_the_logged_ode():
    dense = dense_case("plain")
    data = {"time": dense.times[0], "x": dense.values[0, :, 0], "y": dense.values[0, :, 1]}
    logged = qp.ODE({"u": "a - b*y + sin(t)*exp(-u)", "y": "c*exp(u)*y - y"})
    models = (
        qp.QLPSpline(
            qp.ODE({"x": "a*x - b*x*y + sin(t)", "y": "c*x*y - y"}), data, domain=(0, 2), positive="x"
        ),
        qp.QLPSpline(logged, data, domain=(0, 2), observe={"x": "exp(u)"}),
    )
    pooled = replace(dense.weights, precision=np.full(2, 3.0))
    grids = (Grid(unwrap(model).problem, dense.point.grid.basis) for model in models)
    one, other = (Step(Point(g, dense.point.coefs.copy(), dense.theta), pooled) for g in grids)
    close(one.response, other.response)
    close(one.edf, other.edf)
