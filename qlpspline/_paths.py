"""The paths that a reader may open."""

import os
import re
from pathlib import Path
from typing import Any

from qlpspline._errors import InputError, InputTypeError

_URL = re.compile(r"[A-Za-z][\w+.-]+:/")


def local_path(given: Any, where: str, folder: Path = Path()) -> Path:
    """Absolute, so that no library can take it for an address."""
    if not isinstance(given, str | os.PathLike):
        raise InputTypeError(f"{where}: give the path of a file, not a {type(given).__name__}.")
    if _URL.match(name := os.fspath(given)):
        raise InputError(f"{where}: {name!r} is a URL, and those are not followed. Give the path of a copy.")
    return (folder / Path(name).expanduser()).absolute()


def local_file(given: Any, where: str, folder: Path = Path()) -> Path:
    if not (path := local_path(given, where, folder)).is_file():
        raise FileNotFoundError(f"{where}: there is no file {str(path)!r}.")
    return path
