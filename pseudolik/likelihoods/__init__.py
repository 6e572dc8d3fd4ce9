"""One interface, in `family`, `likelihood` and `abilities`, and a file for each kind of response.

In: a response's columns. Out: a `Family`, and a `Likelihood` as a function of the linear predictor.
It imports `inputs`, `columns` and `base`.
"""
