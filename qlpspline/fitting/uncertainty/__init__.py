"""Covariances, degrees of freedom and tests on the residuals."""
