"""Fitting methods, with a folder for each family and what the families share beside them."""
