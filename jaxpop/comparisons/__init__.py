"""Comparing models, or the values of a parameter, by their fits."""
