"""What every stage uses: errors, notes, small algebra, reference laws, threads and compiled loops.

It knows nothing of models, and imports only `pseudolik.typing`.
"""
