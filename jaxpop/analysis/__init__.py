"""Predictions, contrasts, checks and comparisons made from fits."""
