"""Maximising a marginal likelihood: that of curves which drift, and that of random parameters."""
