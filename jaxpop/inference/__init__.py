"""Fitting methods, one to a file, over shared priors, likelihoods and results."""
