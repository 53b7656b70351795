"""Searches for the maximum likelihood: `if2` and `gradient_ascent`."""
