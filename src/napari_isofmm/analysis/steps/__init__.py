"""The steps of an analysis, a file each, and their running order."""
