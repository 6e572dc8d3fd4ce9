"""From what the numerical stages return to the record of a fit."""
