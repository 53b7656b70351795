"""Checks on a finished sample: its solver, its approximation, and any mode that it left out."""
