"""Errors, status codes and devices: what every other layer stands on."""
