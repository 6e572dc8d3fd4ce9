"""statsmodels' results classes, filled with our estimates. Nothing is fitted again."""
