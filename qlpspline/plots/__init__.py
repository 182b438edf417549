"""Figures. `numbers` and `population_numbers` work out what each shows, and the others draw."""
