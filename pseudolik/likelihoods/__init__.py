"""One interface, in `base`, and a file for each kind of response."""
