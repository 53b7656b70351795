"""The log of the Normal distribution function, in far less code than JAX's compiles to."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfcx

from jaxpop.core.fusion import compute_once, keep_inline
from jaxpop.random.logarithm import polynomial

_DEGREES = {32: 10, 64: 24}  # by a float's width, for relative errors of 1e-6 and 2e-14


@functools.cache
def _coefficients(degree: int) -> list[float]:
    """Return the coefficients of log(erfcx(x) / t), highest first, in powers of 2 t - 1, where t =
    2 / (2 + x).

    That function is smooth for all x from zero to infinity.
    """

    def exact(centred: np.ndarray) -> np.ndarray:
        t = (centred + 1) / 2
        return np.log(erfcx(2 / t - 2) / t)

    fitted = np.polynomial.Chebyshev.interpolate(exact, degree)
    return fitted.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


@jax.custom_jvp
@jax.jit
def log_ndtr(z: jax.Array) -> jax.Array:
    t = keep_inline(2 / (2 + jnp.abs(z) * 0.5**0.5))
    series = polynomial(_coefficients(_DEGREES[jnp.finfo(t.dtype).bits]), 2 * t - 1)
    log_tail = compute_once(jnp.log(t / 2) + series - z * z / 2)
    return jnp.where(z > 0, jnp.log1p(-jnp.exp(log_tail)), log_tail)


@log_ndtr.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    (z,), value = primals, log_ndtr(*primals)
    return value, tangents[0] * jnp.exp(-z * z / 2 - math.log(2 * math.pi) / 2 - value)
