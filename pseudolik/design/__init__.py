"""From the user's experiments to arrays.

In: formulas, families and tables. Out: a `Design`, which is a `Problem` of arrays with the names
that go with it, and the `Recipe` that reads new rows. It imports `likelihoods` and what that does.
"""
