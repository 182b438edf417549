"""Draws from a posterior, by sequential Monte Carlo."""
