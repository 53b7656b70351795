"""Markov chain samplers: `nuts`, `metropolis`, `gibbs` and `pmmh`."""
