"""Algorithm 1 and the default fit: starts, knots and compliance. Arrays only."""
