"""Completed data sets: that they are alike, how their rows pair, and that none are stacked."""
