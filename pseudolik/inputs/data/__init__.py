"""Users' tables: dtypes, levels, missing values and subjects.

In: a table from any library. Out: a `Frame` and its clean `Column`s. It imports `columns` and
`base`, and knows no formulas.
"""
