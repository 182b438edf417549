"""The densities of measurements, priors and random parameters."""
