"""Summaries, tables and plots.

In: a `FitRecord`. Out: labelled frames, text, HTML, LaTeX and figures. It imports nothing else of
`results`.
"""
