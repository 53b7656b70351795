"""The numerical methods, which work on plain densities and know nothing of plans."""
