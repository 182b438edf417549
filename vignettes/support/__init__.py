"""What the vignettes share: simulation designs, published figures, and tables."""
