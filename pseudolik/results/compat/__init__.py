"""statsmodels' results classes, filled with our estimates.

In: a `FitRecord`. Out: `results[name]`, for which nothing is fitted again. It imports nothing else
of `results`, and beside `likelihoods` only it knows the single families.
"""
