"""Numbers as they are stored: dense, sparse or on a cluster. No other code asks which."""
