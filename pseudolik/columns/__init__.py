"""Numbers as they are stored, standardised and cached.

In: a user's matrix, or columns that a formula made. Out: `Columns` and a `ColumnStore`, through
which no other code need ask how they are stored. It imports `base`, and is the only user of Dask.
"""
