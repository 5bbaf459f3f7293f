"""Suggest a model from the sample sheet alone, and say a design back in words."""
