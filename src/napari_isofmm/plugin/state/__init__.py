"""What outlives a dock: the analysis, where it came from, its edits, and what is remembered on disk."""
