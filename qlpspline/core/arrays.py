"""The types of the arrays that all layers pass around."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Scalars = Sequence[Any]
"""Floats, or arrays that broadcast against the points."""
