"""Averaging numbers that are kept as logs."""

import math
from typing import Any

import jax
import numpy as np
import scipy.special


def log_mean_exp(values: Any, axis: int | None = None) -> Any:
    """Return the log of the mean of `exp(values)`, without overflow.

    A JAX array stays in JAX, so kernels can call this. Anything else is averaged in float64.
    """
    if isinstance(values, jax.Array):
        total = jax.nn.logsumexp(values, axis=axis)
    else:
        values = np.asarray(values, float)
        total = scipy.special.logsumexp(values, axis=axis)
    return total - math.log(values.size if axis is None else values.shape[axis])
