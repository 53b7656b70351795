"""Priors, treatment effects and search boxes, as one unconstrained vector."""
