"""Random parameters, by the first-order conditional approximation with interaction (FOCEI)."""
