"""From what the search returns to the record of a fit.

In: a `Design` and a `Selection`. Out: a `FitRecord`, with its notes and warnings. It may import all
the rest of `inference` but `effects`.
"""
