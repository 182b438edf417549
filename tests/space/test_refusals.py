"""Each fault in a PDE, its data or its options gets a message that names it."""

import numpy as np
import pytest

import qlpspline as qp
from qlpspline.equations.space import refinement
from tests.space.test_fits import SLAB, START, drained_data, drained_fit, grid, noisy

LINE, RECTANGLE = {"x": (0, 1)}, {"x": (0, 1), "y": (0, 1)}
BOTH = {"a": "dxx(a)", "b": "dxx(b)"}


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        ("D*dxx(c) - v*dx(c)", {}, "missing a condition for c at x=0. With advection"),
        ("dx(D*dx(c) - v*c)", {"boundary": {"x=0": "c = 1"}}, "missing a condition for c at x=1"),
        ("-v*dx(c)", {}, "missing a condition for c, which is carried"),
        ("-v*dx(c)", {"boundary": {"x=0": "c = 1", "x=1": "c = 0"}}, "surplus condition for c"),
        ("-v*dx(c)", {"boundary": {"x=0": "c = 1", "x=1": "dx(c) = 0"}}, r"'x=1'\] is a surplus"),
        ("dxx(c)", {"boundary": {"x=0": ["c = 1", "dx(c) = 0"]}}, r"\[1\] is a surplus"),
        ("dxx(c)", {"boundary": {"x=0": "u = 1"}}, "surplus"),
        (BOTH, {"boundary": {"x=0": "a = 1"}}, "missing a condition for b at x=0"),
        ({"a": "dxx(a)", "b": "a"}, {"boundary": {"x=0": ["a = 1", "b = 0"]}}, r"\[1\] is a surplus"),
        ({"a": "dx(b)", "b": "dx(a)"}, {}, "missing a condition at x=0 or x=1"),
        ("laplace(c)", {"geometry": "sphere", "boundary": {"x=0": "c = 1"}}, "surplus.*centre"),
        ("dxx(c)", {"boundary": {"x=0.5": "c = 1"}}, "not an end"),
        ("dxx(c)", {"boundary": {"left": "c = 1"}}, "names no end"),
        ("dxx(c)", {"boundary": {"y=0": "c = 1"}}, "unknown coordinate 'y'"),
        ("dxx(c)", {"boundary": {"x=0": "c = 1", "x = 0.0": "c = 2"}}, "two keys"),
        ("dxx(c)", {"boundary": {"x=0": "c"}}, "must be one equation"),
        ("dxx(c)", {"boundary": {"x=0": "c = 2 k"}}, "right of '=', position"),
        ("dxx(c)", {"boundary": {"x=0": "c^2 = 1"}}, "cannot be solved for c"),
        ("dxx(c)", {"boundary": {"x=0": "dxx(c) = 1"}}, "only first ones"),
        ("dx(dxx(c))", {}, "beyond the second"),
        ("laplace(laplace(c))", {}, "beyond the second"),
        ("dxx(ifelse(x < 0.5, 1, 2)*c)", {}, "jump or a Smooth inside"),
        ("dxx(c) - mean(c)", {}, "only for what is measured"),
        ("dyy(c)", {}, "unknown function 'dyy'"),
        ("div(v*c)", {"space": RECTANGLE}, "multiple of one grad"),
        ("grad(c)", {"space": RECTANGLE}, "grad outside div"),
        ("laplace(c)", {"space": RECTANGLE, "geometry": "sphere"}, "for one coordinate"),
        ("laplace(c)", {"space": {"r": (-1, 1)}, "geometry": "sphere"}, "radius cannot be negative"),
        ("laplace(c)", {"space": RECTANGLE | {"z": (0, 1)}}, "3 coordinates"),
        ("laplace(c)", {"space": {"x": (1, 0)}}, "low below high"),
        ("laplace(c)", {"space": {"c": (0, 1)}}, "'c' is a coordinate"),
        ("laplace(c)", {"geometry": "spere"}, "Did you mean 'sphere'"),
    ],
)
def test_the_equations(equations, options, message):
    with pytest.raises(qp.InputError, match=message):
        qp.PDE({"c": equations} if isinstance(equations, str) else equations, **{"space": LINE} | options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda data: data.assign(x=data["x"] * 10), {}, "position x = .* is outside the space"),
        (lambda data: data.drop(columns="x"), {}, "no column 'x' with the positions"),
        (lambda data: data.assign(x=data["x"].mask(data.index == 3)), {}, "at 0.05 has no position"),
        (lambda data: data, {"observe": {"c": "at(c, 2)"}}, "position x = 2 is outside"),
        (lambda data: data, {"observe": {"c": "at(c, k)"}}, "must be a number"),
        (lambda data: data, {"observe": {"c": "dxx(c)"}}, "second derivative"),
        (lambda data: data, {"observe": {"c": "total(mean(c))"}}, r"at\(total\(c\), 1\)"),
        (lambda data: data, {"initial": None}, "no profile for 'c'"),
        (lambda data: data, {"initial": {"c": "f"}, "inputs": {"f": qp.Smooth()}}, r"as in f\(x\)"),
        (lambda data: data, {"inputs": {"x": 1}}, "'x' is a coordinate"),
        (lambda data: data, {"initial": qp.SteadyState()}, "PDE cannot be combined with SteadyState"),
        (lambda data: data, {"positive": ["c"]}, "PDE cannot be combined with positive"),
        (lambda data: data, {"knots": 5}, "PDE cannot be combined with knots"),
        (
            lambda data: data,
            {"conditions": [qp.Condition("c", 1, 0)]},
            "PDE cannot be combined with conditions",
        ),
    ],
)
def test_the_model(change, options, message):
    with pytest.raises(qp.InputError, match=message):
        qp.QLPSpline(SLAB, change(drained_data()), **START | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.model.fit(compliance="ml"), 'PDE cannot be combined with compliance="ml"'),
        (lambda fit: fit.model.fit(process_noise={"c": 1}), "PDE cannot be combined with process_noise"),
        (lambda fit: fit.model.fit(compliance=10), "PDE cannot be combined with compliance"),
        (lambda fit: fit.model.fit(method="paper"), 'PDE cannot be combined with method="paper"'),
        (lambda fit: fit.model.fit({"D": -1}), "diffusivity of c is negative"),
        (lambda fit: fit.lack_of_fit(), "PDE cannot be combined with lack_of_fit"),
        (lambda fit: fit.plot_phase(), "PDE cannot be combined with plot_phase"),
        (lambda fit: fit.predict(deriv=1), "PDE cannot be combined with deriv"),
        (lambda fit: fit.predict(at={"x": [1.5]}), "x = 1.5 is outside the space"),
        (lambda fit: fit.predict(at={"y": [0.5]}), "unknown coordinate 'y'"),
        (lambda fit: SLAB.simulate([0, 1], {"c": 1}, {"D": -1, "k": 0}), "diffusivity of c is negative"),
        (lambda fit: SLAB.simulate([1, 0], {"c": 1}, {"D": 1, "k": 0}), "only forward"),
        (lambda fit: SLAB.simulate([0, 1], {"c": "log(x - 2)"}, {"D": 1, "k": 0}), "initial is undefined"),
        (
            lambda fit: qp.QLPSpline(qp.ODE({"c": "-k*c"}), drained_data()).fit().predict(at={"x": [0]}),
            "no space",
        ),
    ],
)
def test_the_calls(call, message):
    with pytest.raises(qp.InputError, match=message):
        call(drained_fit())


def test_an_inflow_at_the_wrong_end():
    pde = qp.PDE({"c": "-v*dx(c)"}, space=LINE, boundary={"x=1": "c = 0"})
    with pytest.raises(qp.InputError, match="c flows in at x=0"):
        pde.simulate([0, 1], {"c": "x"}, {"v": 1})


def test_a_shock(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_NODES", (120, 120))
    pde = qp.PDE({"u": "-a*dx(u^2/2)"}, space=LINE, boundary={"x=0": "u = 1"})
    with pytest.raises(qp.InputError, match="shock"):
        pde.simulate([0, 0.6], {"u": "max(1 - 4*x, 0)"}, {"a": 1})
    data = grid(time=[0.2, 0.4, 0.6], x=np.linspace(0.05, 0.95, 10))
    data["u"] = noisy(1.0 * (data["x"] < 0.125 + data["time"] / 2), 0.05)
    with pytest.warns(qp.QLPSplineWarning) as caught:
        results = qp.QLPSpline(pde, data, domain=(0, None), initial={"u": "max(1 - 4*x, 0)"}).fit(
            [1], n_starts=1
        )
    assert not results.converged
    assert "u has a shock" in str(caught[0].message)


def test_a_mesh_that_would_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(refinement, "memory", lambda: 1e5)
    with pytest.raises(qp.InputError, match=r"coarsest mesh.*GB of memory"):
        qp.QLPSpline(SLAB, drained_data(), **START)


def test_a_mesh_that_cannot_be_refined_has_not_converged(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_NODES", (25, 25))
    with pytest.warns(qp.ConvergenceWarning, match="finer mesh than 4 elements"):
        results = qp.QLPSpline(SLAB, drained_data(D=0.003).assign(x=lambda d: d["x"] / 10), **START).fit()
    assert not results.converged
