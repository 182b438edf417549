"""From a problem to an estimate, by any method, and on to draws from its posterior. Arrays only."""
