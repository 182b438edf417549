"""Local descents, and the coordinates that they step in."""
