"""Keeping a fit as versioned JSON. docs/storage.md defines the format."""

from qlpspline.storage.document import from_text, to_text
from qlpspline.storage.files import load, save

__all__ = ["from_text", "load", "save", "to_text"]
