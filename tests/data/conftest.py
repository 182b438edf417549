import functools

import pytest

from qlpspline.data import read_table
from qlpspline.datasets import lynx_hare


@pytest.fixture
def pelts():
    return lynx_hare()


@pytest.fixture
def read():
    """`read_table` for the lynx-hare model."""
    return functools.partial(read_table, time="year", states=["hare", "lynx"])
