"""Uncertainty beyond the standard errors: bands, profiles, the bootstrap and a test of the ODE."""
