"""Each predictor's test given the others, whatever the pattern of its effects.

In: a `Candidate`. Out: `Evidence`, its inflation, and stand-ins. Within `search` it imports
`calibration`, `scores` and `solver`.
"""
