"""Initial value problems, solved by methods that share nothing with the splines."""
