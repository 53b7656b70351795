"""The incomplete gamma and beta functions, as the logs of both tails.

JAX's own underflow in the tails, lose their digits in float32 at large shapes, and lack some
derivatives. On the log or logit scale both densities are smooth and log-concave, so here the
tail that leads away from the mode is integrated by a fixed rule, and the other is what is left.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.distributions.masses import beta_core, poisson_core

Tails = tuple[jax.Array, jax.Array]

# The trapezoid rule after the change of variable t = exp(v - exp(-v)), which suits an integrand
# on (0, inf) that falls off at least exponentially.
_GRID = np.arange(-3.0, 3.9, 0.2)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = 0.2 * _NODES * (1 + np.exp(-_GRID))


def log_complement(log_chance: jax.Array) -> jax.Array:
    """Return log(1 - chance)."""
    sure = log_chance >= 0
    safe = jnp.where(sure, -1, log_chance)
    near_one = safe > -0.7
    small = jnp.log1p(-jnp.exp(jnp.where(near_one, -1, safe)))
    return jnp.where(sure, -jnp.inf, jnp.where(near_one, jnp.log(-jnp.expm1(safe)), small))


def both_tails(log_tail: jax.Array, is_lower: jax.Array) -> Tails:
    """Return the lower and the upper tail, from one of them."""
    other = log_complement(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def _integral(
    log_height: Callable[[jax.Array], jax.Array], slope: jax.Array, curvature: jax.Array
) -> jax.Array:
    """Return the integral of exp(log_height(t)) over t > 0, given how it starts to fall from
    log_height(0) = 0.
    """
    reach = jax.lax.stop_gradient(1 / jnp.maximum(jnp.abs(slope) + jnp.sqrt(curvature), 1))
    nodes, weights = (jnp.asarray(each, reach.dtype) for each in (_NODES, _WEIGHTS))
    return reach * jnp.sum(weights * jnp.exp(log_height(reach[..., None] * nodes)), axis=-1)


def gamma_tails(shape: jax.Array, x: jax.Array) -> Tails:
    """Return both tails of a Gamma with unit rate, at a positive and finite `x`."""
    shape, x = jnp.broadcast_arrays(shape, x)
    lower = x < shape + 1
    # The lower tail is one Poisson term plus that of the next shape up, whose tail is short.
    power = jnp.where(lower, shape + 1, shape)

    def log_height(t: jax.Array) -> jax.Array:
        t = jnp.where(lower[..., None], -t, jnp.minimum(t, 10))
        return (power - x)[..., None] * t - x[..., None] * (jnp.expm1(t) - t)

    area = _integral(log_height, power - x, x)
    factor = jnp.where(lower, 1 + x * area, shape * area)
    return both_tails(poisson_core(shape, x, shape - x) + jnp.log(factor), lower)


def beta_tails(a: jax.Array, b: jax.Array, x: jax.Array, rest: jax.Array) -> Tails:
    """Return both tails of a Beta at `x` inside (0, 1).

    `rest` is 1 - x, which a caller may know more exactly.
    """
    lower = x * (b + 1) < rest * (a + 1)
    a, b = jnp.where(lower, a, b), jnp.where(lower, b, a)
    x, rest = jnp.where(lower, x, rest), jnp.where(lower, rest, x)

    def log_height(t: jax.Array) -> jax.Array:
        """Return the integrand's log, as for a Gamma of the next shape up.

        It is written in the smaller of x and 1 - x.
        """
        total, small = (a + 1 + b)[..., None], (x < rest)[..., None]
        linear = jnp.where(small, -(a + 1)[..., None], b[..., None]) * t
        share = jnp.where(small, x[..., None], rest[..., None])
        return linear - total * jnp.log1p(share * jnp.expm1(jnp.where(small, -t, t)))

    area = _integral(log_height, (a + 1) * rest - b * x, (a + 1 + b) * x * rest)
    return both_tails(beta_core(a, b, x, rest) + jnp.log((1 + (a + b) * x * area) / a), lower)
