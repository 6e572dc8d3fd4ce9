"""The plain-data record of a fit, and the predictions and tests that follow from it."""
