"""The archive, its format and its migrations."""
