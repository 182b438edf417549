"""B-splines and the polynomials that they are made of."""
