"""An option is declared once, and everything else follows from that."""

import inspect

import pytest

import qlpspline as qp
from qlpspline.api.facade import unwrap
from qlpspline.model.specification import OPTIONS
from tests.storage.fits import FITS, fitted


def test_every_option_is_an_argument_with_the_same_default():
    arguments = inspect.signature(qp.QLPSpline).parameters
    spelled = {name: name for name in OPTIONS} | {"steady": "initial", "smooths": "inputs"}
    assert {name: arguments[spelled[name]].default or None for name in OPTIONS} == {
        name: declared["default"] for name, declared in OPTIONS.items()
    }


@pytest.mark.parametrize("name", FITS)
def test_a_revised_design_keeps_every_other_option(name):
    design = unwrap(fitted(name)).design
    assert design.revised(degree=4).spec.options == design.spec.options | {"degree": 4}


def test_a_revision_is_checked():
    design = unwrap(fitted("default")).design
    with pytest.raises(qp.InputError, match="unknown parameter 'betta'"):
        design.revised(fixed={"betta": 1})
    with pytest.raises(qp.InputError, match="unknown option 'knot'"):
        design.revised(knot=3)
