"""Summaries, tables and plots.

In: a `FitRecord`. Out: labelled frames, documents and figures. It imports nothing else of
`results`.
"""
