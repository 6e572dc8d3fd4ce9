"""What a pilot model sets before the search.

In: a `ScaledProblem`. Out: robust scales, design effects and the price gamma. Within `search` it
imports `scores` and `solver`.
"""
