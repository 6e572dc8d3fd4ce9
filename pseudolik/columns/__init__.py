"""Numbers as they are stored, standardised and cached. No other code asks how they are stored."""
