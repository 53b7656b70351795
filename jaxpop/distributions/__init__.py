"""What jaxpop asks of a NumPyro distribution: its draws, densities, tails and moments."""
