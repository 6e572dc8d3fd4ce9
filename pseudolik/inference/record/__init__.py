"""A fit as plain data: all that results are derived from, and all that a saved file holds.

`estimation` fills it, and the rest of `inference` and `results` read it. It imports nothing else of
`inference`.
"""
