"""From data and formulas to the arrays of a Problem."""
