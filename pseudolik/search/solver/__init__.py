"""The null model, the penalised path and the unpenalised refit.

In: a `Problem`. Out: a `ScaledProblem`, the path's points, and refits. Within `search` it imports
only the options and penalties.
"""
