"""compliance="ml": the ODE with process noise, by marginal likelihood."""
