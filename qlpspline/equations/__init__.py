"""From text or a Python function to a vectorised right-hand side with its derivatives."""
