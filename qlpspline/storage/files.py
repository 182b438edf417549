"""A fit's text in a file."""

import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qlpspline._errors import InputError, InputTypeError
from qlpspline.equations import ODE
from qlpspline.results import QLPSplineResults
from qlpspline.storage.document import from_text, to_text


def _path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputTypeError(f"path must be text or a Path, not a {type(given).__name__}.")
    path = Path(os.path.expanduser(os.fsdecode(given)))
    if "\0" in str(path) or (path.exists() and not path.is_file()):
        raise InputError(f"path: {str(given)!r} is not a file. Give a file's name, such as 'fit.json'.")
    return path


def save(results: QLPSplineResults, path: str | os.PathLike[str]) -> None:
    """Write the fit as JSON. An earlier file of that name is replaced whole, or not at all."""
    # Resolved, so that a link stays a link, and the draft is on the target's file system.
    target = _path(path).resolve()
    if not target.parent.is_dir():
        raise InputError(f"path: there is no folder {str(target.parent)!r}. Create it first.")
    content = to_text(results).encode("ascii")
    draft = target.with_name(f".qlpspline-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def load(
    path: str | os.PathLike[str], *, ode: ODE | None = None, inputs: Mapping[str, Any] | None = None
) -> QLPSplineResults:
    """Read a fit that `results.save` wrote. No code is run from the file.

    Parameters
    ----------
    path : str or Path
    ode : ODE, optional
        The model again, if it was made by `ODE.from_function`.
    inputs : mapping, optional
        The inputs again, if any was a function of time.

    A file cannot hold a Python function. Without it the fit still has all its attributes, its summary and
    `predict`, and whatever must evaluate the equations raises an `InputError`.
    """
    return from_text(_path(path).read_bytes(), ode=ode, inputs=inputs, source=repr(os.fspath(path)))
