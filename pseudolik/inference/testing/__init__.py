"""All tests and intervals of coefficients, also after selection or imputation.

In: a `FitRecord` and a hypothesis. Out: statistics and p-values. Within `inference` it imports
`covariance` and `record`.
"""
