"""A fit as text: the envelope with its version and checksum, around the model, the data and the fit."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from qlpspline import __version__
from qlpspline._errors import InputError, InputTypeError
from qlpspline.equations import ODE
from qlpspline.model import QLPSpline
from qlpspline.results import QLPSplineResults
from qlpspline.storage import fit, functions, model
from qlpspline.storage.values import Json

FORMAT = "qlpspline fit"
VERSION = 1
_PARTS = ("ode", "options", "data", "inputs", "fit")


def checksum(document: Json) -> str:
    """Of the content, so that indentation, line ends and the order of keys do not matter."""
    parts = json.dumps([document[part] for part in _PARTS], sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(parts.encode("ascii")).hexdigest()


def to_text(results: QLPSplineResults) -> str:
    """Strict JSON, in ASCII."""
    if not isinstance(results, QLPSplineResults):
        raise InputTypeError(f"Only the results of a fit can be saved, not a {type(results).__name__}.")
    parts = {
        "ode": functions.write_ode(results),
        "options": model.write_options(results.model._spec),
        "data": model.write_data(results._table),
        "inputs": functions.write_inputs(results._table),
        "fit": fit.write_fit(results),
    }
    document = {"format": FORMAT, "version": VERSION, "written_by": __version__, "sha256": checksum(parts)}
    lines = (f'"{key}": {json.dumps(value, allow_nan=False)}' for key, value in (document | parts).items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def from_text(
    text: str | bytes,
    *,
    ode: ODE | None = None,
    inputs: Mapping[str, Any] | None = None,
    source: str = "The text",
) -> QLPSplineResults:
    """The inverse of `to_text`. Errors call the text `source`."""
    if not isinstance(text, str | bytes):
        raise InputTypeError(f"A saved fit is text, not a {type(text).__name__}.")
    document = _open(text, source)
    with _damage(source):
        saved_ode, samples = functions.read_ode(document["ode"])
        table = model.read_data(document["data"], functions.read_inputs(document["inputs"], document["data"]))
        spec = model.read_options(document["options"], saved_ode.states)
        results = fit.read_fit(document["fit"], _model(saved_ode, table, spec), samples)
    if ode is None and inputs is None:
        return results
    # Apart from the above, so that a fault in the caller's functions is never blamed on the file.
    whole = _model(functions.given_ode(saved_ode, samples, ode), functions.given_inputs(table, inputs), spec)
    return fit.read_fit(document["fit"], whole, samples)


def _model(*parts: Any) -> QLPSpline:
    built = QLPSpline.__new__(QLPSpline)
    built._build(*parts)
    return built


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not JSON")


def _open(text: str | bytes, source: str) -> Json:
    try:
        text = text.removeprefix("\ufeff") if isinstance(text, str) else text
        document = json.loads(text, parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source} is damaged, or is not a saved fit: it is not valid JSON ({error}). Use a file that "
            "results.save wrote."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{source} is not a saved qlpspline fit. Use a file that results.save wrote.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"{source} has format version {version}, which is newer than the version {VERSION} that "
            f"qlpspline {__version__} reads. Upgrade qlpspline."
        )
    with _damage(source):
        if type(version) is not int or version < 1:
            raise ValueError("it has no valid version")
        if document["sha256"] != checksum(document):
            raise ValueError("its content has changed since it was saved")
    return document


@contextmanager
def _damage(source: str) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{source} is damaged: {cause}. Restore it from a copy, or fit again.") from error
