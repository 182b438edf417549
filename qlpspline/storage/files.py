"""A document's text in a file."""

import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from qlpspline._errors import InputError, InputTypeError


def read_path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputTypeError(f"path must be text or a Path, not a {type(given).__name__}.")
    path = Path(os.path.expanduser(os.fsdecode(given)))
    if "\0" in str(path) or (path.exists() and not path.is_file()):
        raise InputError(f"path: {str(given)!r} is not a file. Give a file's name, such as 'fit.json'.")
    return path


def save(text: str, path: str | os.PathLike[str]) -> None:
    """An earlier file of that name is replaced whole, or not at all."""
    # Resolved, so that a link stays a link, and the draft is on the target's file system.
    target = read_path(path).resolve()
    if not target.parent.is_dir():
        raise InputError(f"path: there is no folder {str(target.parent)!r}. Create it first.")
    content = text.encode("ascii")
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
