"""The one way between a public object and the plain value that it holds."""

from typing import Any, Generic, TypeVar

Plain = TypeVar("Plain")


class Facade(Generic[Plain]):
    _plain: Plain


Public = TypeVar("Public", bound=Facade[Any])


def unwrap(facade: Facade[Plain]) -> Plain:
    """An ODE's `System`, a model's `Design`, the `Fit` of its results, or a posterior's `Sample`."""
    return facade._plain


def wrap(kind: type[Public], plain: Any) -> Public:
    """The inverse of `unwrap`, for a value that has been checked already."""
    facade = object.__new__(kind)
    facade._plain = plain
    return facade
