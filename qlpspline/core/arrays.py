"""The types of the arrays that all layers pass around."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Scalars = Sequence[Any]
"""Floats, or arrays that broadcast against the points."""

SLAB = 2_000_000
"""The numbers in one part of a large computation: enough to hide NumPy's overhead, and only 16 MB."""
