"""Fit differential equations to noisy, partly observed data by quasilinearised ODE-P-splines."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qlpspline._errors import ConvergenceWarning, InputError, InputTypeError, QLPSplineWarning

if TYPE_CHECKING:
    from qlpspline import datasets
    from qlpspline.equations import ODE, Input
    from qlpspline.inference.runner import replicate
    from qlpspline.model import Condition, QLPSpline
    from qlpspline.results import QLPSplineResults
    from qlpspline.storage import load

__version__ = "0.1.0"

__all__ = [
    "ODE",
    "Condition",
    "ConvergenceWarning",
    "Input",
    "InputError",
    "InputTypeError",
    "QLPSpline",
    "QLPSplineResults",
    "QLPSplineWarning",
    "datasets",
    "load",
    "replicate",
]

# Imported on first use, since SciPy and pandas take most of a second.
_HOMES = {
    "ODE": "equations",
    "Input": "equations",
    "Condition": "model",
    "QLPSpline": "model",
    "QLPSplineResults": "results",
    "load": "storage",
    "replicate": "inference.runner",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("qlpspline.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'qlpspline' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"qlpspline.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
