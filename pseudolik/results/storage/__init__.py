"""The archive that `save` writes, its format and its migrations.

In and out: a `FitRecord` and a file. It imports nothing else of `results`.
"""
