"""Partial differential equations, as large sparse systems of ODEs. The layers below know nothing of space."""
