"""Linear algebra that uses the structure of a step: bands, arrows and chains."""
