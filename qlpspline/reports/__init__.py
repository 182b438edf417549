"""What a fit says in words and tables: its notes, its summary and tests of linear hypotheses."""
