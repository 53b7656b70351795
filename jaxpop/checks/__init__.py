"""Whether a model suits its counts, and whether a method can be trusted."""
