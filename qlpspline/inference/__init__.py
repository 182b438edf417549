"""Uncertainty beyond the standard errors: bands, forecasts, profiles, the bootstrap, tests and posteriors."""
