"""The final estimates and their Godambe covariance.

In: a chosen model's refits. Out: the sandwich of each `cov_type`, and its degrees of freedom.
Within `inference` it imports `record`.
"""
