"""Predictions for the training rows and for new ones.

In: a `FitRecord` and a table. Out: means, their intervals, and held-out measures. Within
`inference` it imports `sites`, `testing` and `record`.
"""
