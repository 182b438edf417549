"""Fit differential equations to data by quasilinearised ODE-P-splines."""

__version__ = "0.1.0"
