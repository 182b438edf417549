"""SBML models, against their solutions in closed form."""

import sys

import numpy as np
import pytest

import qlpspline as qp
from tests.formats.files import Model

T = np.linspace(0, 4, 9)


def solved(model, folder):
    ode, initial, params, events = qp.read_sbml(model.save(folder))
    return ode.simulate(T, initial, params, events=events)


def decay(start=3.0, **options):
    return Model({"A": start, "B": 0.0}, {"k": 0.5}, **options)


def test_a_rate_is_an_amount_and_a_species_a_concentration(tmp_path):
    amount = {"InitialAmount": 0.0, "HasOnlySubstanceUnits": True}
    model = Model({"A": {"InitialAmount": 6.0}, "B": amount}, {"k": 0.5}, size=2.0)
    path = solved(model.reaction({"A": -1, "B": 2}, "cell*k*A"), tmp_path)
    np.testing.assert_allclose(path["A"], 3 * np.exp(-0.5 * T), rtol=1e-6)
    np.testing.assert_allclose(path["B"], 12 * -np.expm1(-0.5 * T), rtol=1e-6)


def test_a_growing_compartment_dilutes(tmp_path):
    model = decay().add("RateRule", Variable="cell", Math="1").reaction({"B": 1}, "cell*A")
    path = solved(model, tmp_path)
    np.testing.assert_allclose(path["A.amount"], 3, rtol=1e-9)
    np.testing.assert_allclose(path["B.amount"], 3 * T, rtol=1e-6)


def test_rules_assignments_functions_and_local_parameters(tmp_path):
    model = Model({"A": 0.0, "E": {"InitialConcentration": 2.0, "BoundaryCondition": True}}, {"k": 9, "r": 0})
    model.add("FunctionDefinition", Id="product", Math="lambda(k, x, k*x)")
    model.add("AssignmentRule", Variable="r", Math="piecewise(0, time < 1, E)")
    model.add("InitialAssignment", Symbol="A", Math="k/3")
    path = solved(model.reaction({"A": -1, "E": -1}, "product(r*k, A)", k=0.25), tmp_path)
    np.testing.assert_allclose(path["A"], 3 * np.exp(-0.5 * np.maximum(T - 1, 0)), rtol=1e-6)
    assert (path["E"] == 2).all()


@pytest.mark.parametrize("trigger", ["time >= 1.25", "1.25 < time", "time > 2.5*k"])
def test_an_event_at_a_given_time(trigger, tmp_path):
    path = solved(decay().reaction({"A": -1}, "k*A").event(trigger, A="2*A"), tmp_path)
    np.testing.assert_allclose(path["A"], 3 * np.exp(-0.5 * T) * (1 + (T > 1.25)), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("1 - (k - 2)/(2*k)/4", 1.375),
        ("-k^2 + (-k)^2 + (2^-1)^2", 0.25),
        ("log(2, 8) + log10(100) + ln(exponentiale) + root(3, 27)", 9),
        ("piecewise(1, k > 1, 2, 0 < k <= 0.5 && !(k == 3), 3)", 2),
        ("piecewise(1, xor(k > 0, k > 0.1), 5e-1)", 0.5),
        ("arcsinh(k) + sec(k)", np.arcsinh(0.5) + 1 / np.cos(0.5)),
    ],
)
def test_formulas_keep_their_meaning(formula, value, tmp_path):
    path = solved(decay().reaction({"B": 1}, formula), tmp_path)
    np.testing.assert_allclose(path["B"], value * T, rtol=1e-7)


def test_an_identifier_is_never_taken_for_the_time(tmp_path):
    path = solved(Model({"A": 0.0}, {"t": 7.0}).reaction({"A": 1}, "t + 2*time"), tmp_path)
    np.testing.assert_allclose(path["A"], 7 * T + T**2, rtol=1e-7)


def test_the_parts_go_into_a_fit(tmp_path):
    ode, initial, params, _ = qp.read_sbml(decay().reaction({"A": -1, "B": 1}, "k*A").save(tmp_path))
    data = {"time": T, "B": 3 * -np.expm1(-0.8 * T) + 1e-3 * (-1) ** np.arange(9)}
    results = qp.QLPSpline(ode, data, initial=initial, fixed={"cell": params["cell"]}).fit()
    assert results.params["k"] == pytest.approx(0.8, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: decay().reaction({"A": -1}, "delay(A, 1)"), "a delay"),
        (lambda: decay().event("time > 1", delay="2", A="0"), "'pulse' has a delay"),
        (lambda: decay().add("AlgebraicRule", Math="A + B - 3"), "an algebraic rule"),
        (lambda: decay().event("A < 1", A="3"), "'pulse' is set off by a state"),
        (lambda: decay().reaction({"A": -1}, "k*A", fast=True), "fast"),
        (lambda: decay().reaction({"A": -1}, "factorial(A)"), "factorial"),
        (lambda: decay().reaction({"A": -1}, "q*A"), "'q', which the model does not define"),
        (lambda: decay().add("InitialAssignment", Symbol="A", Math="2*A"), "in a circle"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(model, message, tmp_path):
    with pytest.raises(qp.InputError, match=message):
        qp.read_sbml(model().save(tmp_path))


def test_a_file_is_only_data(tmp_path):
    with pytest.raises(qp.InputError, match="URL"):
        qp.read_sbml("https://example.invalid/model.xml")
    path = decay().reaction({"A": -1}, "k*A").save(tmp_path)
    (tmp_path / "other.txt").write_text("k")
    head, body = path.read_text().replace("<ci> k </ci>", "<ci>&other;</ci>").split("\n", 1)
    path.write_text(f'{head}<!DOCTYPE sbml [<!ENTITY other SYSTEM "{tmp_path}/other.txt">]>{body}')
    with pytest.raises(qp.InputError):
        qp.read_sbml(path)
    path.write_text("time,x\n0,1\n")
    with pytest.raises(qp.InputError, match="cannot be read as SBML"):
        qp.read_sbml(path)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    monkeypatch.delitem(sys.modules, "qlpspline.formats.sbml", raising=False)
    with pytest.raises(ImportError, match=r"qlpspline\[petab\]"):
        qp.read_sbml("model.xml")
