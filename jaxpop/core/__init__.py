"""Errors, status codes, devices and gradients: what every other layer stands on."""
