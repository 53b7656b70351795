"""Fitting: a plan of stages, the one runner under them, and the calls that are made of them."""
