"""Users' tables and formulas.

In: a table from any library, and a formula's text. Out: clean columns, subjects, and terms with
their values. It imports `columns` and `base`.
"""
