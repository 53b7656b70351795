"""The forward algorithm for steps: the exact likelihood, by a sum over whole-number states."""
