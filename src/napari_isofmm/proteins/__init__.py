"""Measure each protein of a gel study apart from its neighbours, test it, and list those that changed."""
