"""The objects that users hold.

In: a `FitRecord`. Out: summaries, tables, plots, statsmodels' results and files. It imports
`inference` and what lies under it, but never `search`, so all of it works after `load`.
"""
