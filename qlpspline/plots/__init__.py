"""Figures. `numbers` works out what each shows, and the other modules only draw."""
