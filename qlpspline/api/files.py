"""Opening a saved fit."""

import os
from collections.abc import Mapping
from typing import Any

from qlpspline.api.facade import wrap
from qlpspline.api.model import QLPSpline, QLPSplineResults
from qlpspline.api.ode import Equations, system_of
from qlpspline.api.posterior import Posterior
from qlpspline.model.sample import Sample
from qlpspline.storage.document import from_text
from qlpspline.storage.files import read_path


def load(
    path: str | os.PathLike[str], *, ode: Equations | None = None, inputs: Mapping[str, Any] | None = None
) -> Any:
    """Read a fit that `results.save` wrote, or a saved posterior. No code is run from the file.

    A file cannot hold a Python function. Without it the fit still has all its attributes, its summary and
    `predict`, and whatever must evaluate the equations raises an `InputError`.

    Parameters
    ----------
    path : str or Path
    ode : ODE, optional
        The model again, if it was made by `ODE.from_function`.
    inputs : mapping, optional
        The inputs again, if any was a function of time.
    """
    return load_text(read_path(path).read_bytes(), ode=ode, inputs=inputs, source=repr(os.fspath(path)))


def load_text(
    text: str | bytes, *, ode: Equations | None = None, inputs: Any = None, source: str = "The text"
) -> Any:
    found = from_text(text, None if ode is None else system_of(ode), inputs, source)
    if isinstance(found, Sample):
        return wrap(Posterior, found)
    return QLPSplineResults(wrap(QLPSpline, found.design), found)
