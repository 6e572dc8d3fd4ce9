"""Pooling one effect over experiments, and shrinking each site towards the pooled model.

In: a `FitRecord`. Out: pooled effects, and rules that predict. Within `inference` it imports
`testing` and `record`.
"""
