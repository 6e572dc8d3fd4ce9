"""One interface, in `family` and `likelihood`, and a file for each kind of response."""
