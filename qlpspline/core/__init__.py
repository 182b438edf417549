"""Bases, the linearised criterion and its banded algebra. Arrays only."""
