"""How large the effects are, and how sure.

In: a `Design` and a `Selection`. Out: a `FitRecord`, and the tests, pooled effects and predictions
that follow from one. It imports `search` and what lies under it.
"""
