"""Figures. `numbers` works out what each shows, and the others draw, importing Matplotlib only then."""
