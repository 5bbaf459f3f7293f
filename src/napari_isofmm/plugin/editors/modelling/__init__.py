"""Choosing the model and its contrasts, and checking the fit."""
