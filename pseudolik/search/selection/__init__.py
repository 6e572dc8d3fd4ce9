"""pseu-BIC, and the searches by it and by the evidence.

In: a `Problem` and the options. Out: a `Selection`. It may import all the rest of `search`.
"""
