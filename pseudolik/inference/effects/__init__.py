"""Adjusted means, their contrasts and absolute risks: functions of the parameters, with errors.

In: a `FitRecord`, rows to average over, and values to set in them. Out: an `EstimateSet`, whose
covariance is joint across experiments. It may import all the rest of `inference` but `estimation`.
"""
