"""Particle and Gaussian filters, resampling and smoothing."""
