"""Checks of a fit's curves against an integrator."""
