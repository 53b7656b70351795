"""Logarithms for the inner loops of samplers, at half the cost of XLA's in float32.

XLA's must handle zero, infinity, NaN and denormal numbers, and in float64 it is not vectorised.
These take only positive normal numbers, and give nonsense for any other.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

_DEGREES = {32: 8, 64: 18}  # by a float's width, those that leave an error of a few roundings


@functools.cache
def _coefficients(degree: int) -> list[float]:
    """Return the coefficients of (log(1 + f) - f) / f**2 where 1 + f is within a factor of sqrt(2)
    of 1, highest first.
    """
    powers = np.arange(60)
    series = np.polynomial.Polynomial(-((-1.0) ** powers) / (powers + 2))
    fitted = np.polynomial.Chebyshev.interpolate(series, degree, [0.5**0.5 - 1, 2**0.5 - 1])
    return fitted.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def polynomial(coefficients: list[float], x: jax.Array) -> jax.Array:
    """Evaluate a polynomial as `jnp.polyval` does, but with no loop and no table, so that it fuses
    with its uses.
    """
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _split(value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the `exponent` and `f` for which value = 2**exponent * (1 + f), with 1 + f nearest to
    1.
    """
    info = jnp.finfo(value.dtype)
    whole = np.dtype(f"int{info.bits}")
    bits = jax.lax.bitcast_convert_type(value, whole)
    exponent = (bits - np.array(0.5**0.5, value.dtype).view(whole)) >> info.nmant
    near_one = jax.lax.bitcast_convert_type(bits - (exponent << info.nmant), value.dtype)
    return exponent.astype(np.int32).astype(value.dtype), near_one - 1


def _curvature(f: jax.Array) -> jax.Array:
    """Return log(1 + f) - f, for the `f` of `_split`."""
    return polynomial(_coefficients(_DEGREES[jnp.finfo(f.dtype).bits]), f) * f * f


@jax.jit
def positive_log(value: jax.Array) -> jax.Array:
    exponent, f = _split(value)
    return exponent * math.log(2) + (f + _curvature(f))


@jax.jit
def log1p_less_itself(x: jax.Array) -> jax.Array:
    """Return log(1 + x) - x for x above -1, which keeps its digits however small x is."""
    exponent, f = _split(1 + x)
    f = jax.lax.select(exponent == 0, x, f)
    return exponent * math.log(2) + (f - x) + _curvature(f)
