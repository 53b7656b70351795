"""The stages of a search for the maximum likelihood, and the result that they make."""
