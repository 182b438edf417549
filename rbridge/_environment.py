"""Changes to the environment that later processes must not inherit."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def restored(name: str) -> Iterator[str | None]:
    """Gives the variable's value, and puts that back afterwards."""
    before = os.environ.get(name)
    try:
        yield before
    finally:
        if before is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = before
