"""pseu-BIC, its constant, and the search for its minimum."""
