"""Checks on a finished sample: its solver, its approximation, its modes and its residuals."""
