"""Draws from a posterior, by tempered sequential Monte Carlo from the fit's optima."""
