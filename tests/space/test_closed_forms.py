"""Each geometry and each kind of boundary, against its closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import qlpspline as qp

TIMES, PLACES, ORDERS = np.array([0.02, 0.1, 0.5]), np.linspace(0, 1, 11), np.arange(1, 400)
T, X = TIMES[:, None, None], PLACES[:, None]


def solved(pde, initial, params=None, times=TIMES, places=PLACES, **options):
    (name,) = pde.space
    frame = pde.simulate([0, *times], initial, params or {"D": 1}, at={name: places}, **options)
    return frame.iloc[len(places) :, 0].to_numpy().reshape(len(times), -1)


def roots(function, count=60):
    grid = np.linspace(1e-6, np.pi * count, 50 * count)
    changes = np.flatnonzero(np.diff(np.sign(function(grid))))
    return np.array([optimize.brentq(function, grid[k], grid[k + 1]) for k in changes])


def slab(boundary, equation="D*dxx(c)", **options):
    return qp.PDE({"c": equation}, space={"x": (0, 1)}, boundary=boundary, **options)


def test_a_slab_whose_start_contradicts_its_held_ends():
    k = np.pi * ORDERS
    exact = PLACES + (2 * (-1.0) ** ORDERS / k * np.sin(k * X) * np.exp(-(k**2) * T)).sum(-1)
    np.testing.assert_allclose(solved(slab({"x=0": "c = 0", "x=1": "1 = c"}), {"c": 0}), exact, atol=1e-5)


def test_a_step_between_closed_ends():
    k = np.pi * ORDERS
    exact = 0.3 + (2 * np.sin(0.3 * k) / k * np.cos(k * X) * np.exp(-(k**2) * T)).sum(-1)
    np.testing.assert_allclose(solved(slab(None), {"c": "x < 0.3"}), exact, atol=1e-5)
    step = {"first": qp.Input([0, 0.3], [1, 0], "step")}
    np.testing.assert_allclose(solved(slab(None), {"c": "first(x)"}, inputs=step), exact, atol=1e-5)


@pytest.mark.parametrize(
    ("boundary", "places"), [({"x=1": "D*dx(c) = 1"}, X), ({"x=0": "-D*dx(c) = 1"}, 1 - X)]
)
def test_a_flux_is_along_the_axis_at_both_ends(boundary, places):
    k = np.pi * ORDERS
    waves = (2 * (-1.0) ** ORDERS / k**2 * np.cos(k * places) * np.exp(-(k**2) * T)).sum(-1)
    exact = TIMES[:, None] + places[:, 0] ** 2 / 2 - 1 / 6 - waves
    np.testing.assert_allclose(solved(slab(boundary), {"c": 0}), exact, atol=1e-5)


def test_a_slab_that_cools_by_newtons_law():
    k = roots(lambda k: k * np.sin(k) - 3 * np.cos(k))
    exact = (4 * np.sin(k) / (2 * k + np.sin(2 * k)) * np.cos(k * X) * np.exp(-(k**2) * T)).sum(-1)
    np.testing.assert_allclose(solved(slab({"x=1": "-D*dx(c) = 3*c"}), {"c": 1}), exact, atol=1e-5)


def test_a_boundary_that_follows_an_input_and_the_time():
    pde = slab({"x=0": "c = top", "x=1": "dx(c) = -exp(-1)*(cos(2*t - 1) - sin(2*t - 1))"}, inputs=["top"])
    found = solved(pde, {"c": "exp(-x)*cos(x)"}, inputs={"top": lambda t: np.cos(2 * t)})
    np.testing.assert_allclose(found, np.exp(-PLACES) * np.cos(2 * TIMES[:, None] - PLACES), atol=1e-5)


@pytest.mark.parametrize("equation", ["D*laplace(c)", "div(D*grad(c))", "D*(drr(c) + 2*dr(c)/r)"])
def test_a_sphere(equation):
    low = 0.0 if "/r" not in equation else 1e-3
    boundary = {"r=1": "c = 0"} | ({"r=0.001": "dr(c) = 0"} if low else {})
    pde = qp.PDE({"c": equation}, space={"r": (low, 1)}, geometry="sphere", boundary=boundary)
    exact = -(2 * (-1.0) ** ORDERS * np.sinc(ORDERS * X) * np.exp(-((np.pi * ORDERS) ** 2) * T)).sum(-1)
    np.testing.assert_allclose(solved(pde, {"c": 1}, places=np.maximum(PLACES, low)), exact, atol=2e-5)


def test_a_cylinder_that_loses_through_its_surface():
    boundary = {"r=0": "dr(c) = 0", "r=1": "dr(c) = -2*c"}
    pde = qp.PDE({"c": "D*laplace(c)"}, space={"r": (0, 1)}, geometry="cylinder", boundary=boundary)
    k = roots(lambda k: k * special.j1(k) - 2 * special.j0(k))
    exact = (4 * special.j0(k * X) / ((k**2 + 4) * special.j0(k)) * np.exp(-(k**2) * T)).sum(-1)
    np.testing.assert_allclose(solved(pde, {"c": 1}), exact, atol=1e-5)


def test_a_hollow_cylinder_settles_to_a_logarithm():
    boundary = {"r=1": "c = 0", "r=3": "c = 1"}
    pde = qp.PDE({"c": "D*laplace(c)"}, space={"r": (1, 3)}, geometry="cylinder", boundary=boundary)
    radii = np.linspace(1, 3, 7)
    np.testing.assert_allclose(
        solved(pde, [0], times=[20], places=radii)[0], np.log(radii) / np.log(3), atol=1e-5
    )


def test_two_layers_carry_one_flux():
    pde = slab({"x=0": "c = 0", "x=1": "c = 1"}, "dx(ifelse(x < 0.4, D, 5*D)*dx(c))")
    exact = np.interp(PLACES, [0, 0.4, 1], [0, 0.4 / 0.52, 1])
    np.testing.assert_allclose(solved(pde, {"c": 0}, times=[10])[0], exact, atol=1e-6)


def test_a_steep_front_in_a_column():
    """Ogata and Banks's solution, at a Péclet number of 1,000."""
    pde = slab({"x=0": "c = 1", "x=1": "dx(c) = 0"}, "D*dxx(c) - dx(c)")
    places, times = np.linspace(0, 0.8, 81), np.array([[0.2], [0.5]])
    ahead, behind = ((places + sign * times) / np.sqrt(4e-3 * times) for sign in (1, -1))
    exact = (special.erfc(behind) + np.exp(-(behind**2)) * special.erfcx(ahead)) / 2
    np.testing.assert_allclose(solved(pde, {"c": 0}, {"D": 1e-3}, times[:, 0], places), exact, atol=2e-5)


def test_a_state_that_is_only_carried():
    found = solved(slab({"x=1": "c = sin(3 + 6*t)"}, "D*dx(c)"), {"c": "sin(3*x)"}, {"D": 2})
    np.testing.assert_allclose(found, np.sin(3 * PLACES + 6 * TIMES[:, None]), atol=1e-5)


def test_fishers_wave():
    wave = "1/(1 + exp((x - 5*t/sqrt(6))/sqrt(6)))^2"
    pde = qp.PDE(
        {"u": "D*dxx(u) + u*(1 - u)"},
        space={"x": (-20, 30)},
        boundary=dict.fromkeys(["x=-20", "x=30"], f"u = {wave}"),
    )
    places, times = np.linspace(-20, 30, 26), np.array([[2.0], [8.0]])
    exact = 1 / (1 + np.exp((places - 5 * times / 6**0.5) / 6**0.5)) ** 2
    np.testing.assert_allclose(solved(pde, {"u": wave}, None, times[:, 0], places), exact, atol=2e-5)


def test_barenblatts_front_in_a_porous_medium():
    pde, places = qp.PDE({"u": "D*dxx(u^2)"}, space={"x": (0, 6)}), np.linspace(0, 6, 13)
    exact = np.maximum(1 - places**2 / 12 / 2 ** (2 / 3), 0) / 2 ** (1 / 3)
    np.testing.assert_allclose(
        solved(pde, {"u": "max(1 - x^2/12, 0)"}, None, [1], places)[0], exact, atol=5e-4
    )


def test_a_wave_has_a_state_that_does_not_move():
    pde = qp.PDE({"u": "v", "v": "D*dxx(u)"}, space={"x": (0, 1)}, boundary={"x=0": "u = 0", "x=1": "u = 0"})
    exact = np.sin(np.pi * PLACES) * np.cos(np.pi * TIMES[:, None])
    np.testing.assert_allclose(solved(pde, {"u": "sin(pi*x)", "v": 0}), exact, atol=1e-5)


def test_two_states_that_meet_at_an_electrode():
    """With equal diffusivities their sum stays 1, so the first is as if it were held at 1/4."""
    boundary = {"x=0": ["dx(a) + dx(b) = 0", "3*a = b"]}
    pde = qp.PDE({"a": "D*dxx(a)", "b": "D*dxx(b)"}, space={"x": (0, 1)}, boundary=boundary)
    k = np.pi * (ORDERS - 0.5)
    exact = 0.25 + (1.5 / k * np.sin(k * X) * np.exp(-(k**2) * T)).sum(-1)
    np.testing.assert_allclose(solved(pde, {"a": 1, "b": 0}), exact, atol=1e-4)


@pytest.mark.parametrize("equation", ["D*laplace(u)", "dx(D*dx(u)) + D*dyy(u)"])
def test_a_rectangle_with_each_kind_of_side(equation):
    k = roots(lambda k: k * np.sin(2 * k) - np.cos(2 * k))[0]
    boundary = {"x=0": "u = 0", "x=1": "u = 0", "y=2": "dy(u) = -u"}
    pde = qp.PDE({"u": equation}, space={"x": (0, 1), "y": (0, 2)}, boundary=boundary)
    at = {"x": [0.2, 0.5, 1], "y": [0, 0.7, 2]}
    found = pde.simulate([0, 0.1], {"u": "sin(pi*x)*cos(k*y)"}, {"D": 1, "k": k}, at=at)
    t, x, y = found.index.to_frame().to_numpy().T
    exact = np.sin(np.pi * x) * np.cos(k * y) * np.exp(-(np.pi**2 + k**2) * t)
    assert found.index.names == ["time", "x", "y"]
    np.testing.assert_allclose(found["u"], exact, atol=1e-5)


def test_mixed_derivatives_on_a_rectangle():
    wave = "exp(-7*t)*sin(x + 2*y)"
    sides = dict.fromkeys(["x=0", "x=1", "y=0", "y=1"], f"u = {wave}")
    pde = qp.PDE({"u": "laplace(u) + dx(dy(u))"}, space={"x": (0, 1), "y": (0, 1)}, boundary=sides)
    places = pd.DataFrame({"x": [0.3, 0.8], "y": [0.5, 0.1]})
    found = pde.simulate([0, 0.2], {"u": wave}, {}, at=places).loc[0.2, "u"]
    np.testing.assert_allclose(found, np.exp(-1.4) * np.sin(places["x"] + 2 * places["y"]), atol=1e-5)


def test_an_event_acts_at_every_place():
    event = qp.Event(0.05, add={"c": "cos(pi*x)"})
    exact = (TIMES[:, None] > 0.05) * np.cos(np.pi * PLACES) * np.exp(-(np.pi**2) * (TIMES[:, None] - 0.05))
    np.testing.assert_allclose(solved(slab(None), {"c": 1}, events=event), 1 + exact, atol=1e-5)
