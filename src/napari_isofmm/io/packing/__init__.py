"""Lossless compression of the large arrays in a saved analysis, as docs/saved-analyses.md specifies it."""
