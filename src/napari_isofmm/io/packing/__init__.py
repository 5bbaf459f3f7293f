"""Lossless compression of the large arrays in a saved analysis, as docs/reference/saved-format.md specifies it."""
