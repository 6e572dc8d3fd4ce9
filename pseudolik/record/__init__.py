"""A fit as plain data: all that results are derived from, and all that a saved file holds."""
