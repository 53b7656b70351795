"""The Gaussian filter on a network's moments, and the likelihoods that it gives."""
