"""From a formula's text to its terms and their values.

In: text and a `Frame`. Out: terms, and the code that makes their columns again for new rows. It
imports `data` and what that does, and is the only user of patsy.
"""
