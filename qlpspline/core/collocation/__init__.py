"""The problem discretised on knots and linearised, and the placing of those knots."""
