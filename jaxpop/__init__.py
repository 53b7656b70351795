"""Simulate stochastic population models and fit them to counts, in JAX."""

import lazy_loader

# Names load on first use, from the list in __init__.pyi, so that importing is instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
