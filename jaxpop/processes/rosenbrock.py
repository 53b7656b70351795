"""Fixed steps for stiff equations, by the Rosenbrock method Rodas3 of the Kinetic PreProcessor.

A step of length h from y at the time t solves four linear systems with one matrix, in which J is
the Jacobian of the field f:

    (2 / h - J) k[i] = f(t + alpha[i] h, y + sum a[i, j] k[j]) + sum c[i, j] k[j] / h
                       + h gamma[i] df/dt.

It is of the third order and L-stable, so a rate of any speed is damped and never blows up. Fast
changes come straight after a count or a switch, so the steps begin very short and lengthen.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.core.small_matrices import inverse
from jaxpop.processes.equations import Field

_GRADING = 3  # the time after k of n steps is (k / n) to this power, as a share of the whole


def _step(field: Field, y: jax.Array, t: jax.Array, h: jax.Array) -> jax.Array:
    """Advance `y`, which is (equations, units). `t` and `h` have a value for each unit."""
    slope, linear = jax.linearize(field, t, y)
    drift = h[None] * linear(jnp.ones_like(t), jnp.zeros_like(y))
    # Units are independent, so one pass gives the same column of every unit's Jacobian.
    nudges = jnp.broadcast_to(jnp.eye(len(y), dtype=y.dtype)[..., None], (len(y), *y.shape))
    jacobians = jax.vmap(lambda nudge: linear(jnp.zeros_like(t), nudge))(nudges).swapaxes(0, 1)
    # The system is multiplied through by h, which may be zero.
    inverses = inverse(2 * jnp.eye(len(y), dtype=y.dtype)[..., None] - h[None, None] * jacobians)

    def solve(right: jax.Array) -> jax.Array:
        return jnp.sum(inverses * right[None], axis=1)

    h = h[None]
    first = solve(h * (slope + drift / 2))
    second = solve(h * (slope + 3 * drift / 2) + 4 * first)
    ahead, end = y + 2 * first, t + h[0]
    third = solve(h * field(end, ahead) + first - second)
    fourth = solve(h * field(end, ahead + third) + first - second - 8 / 3 * third)
    return ahead + third + fourth


def rosenbrock(field: Field, y: jax.Array, start: Any, end: Any, steps: Any) -> jax.Array:
    start, length = (jnp.broadcast_to(k, y.shape[1:]).astype(y.dtype) for k in (start, end - start))

    def step(number: jax.Array, y: jax.Array) -> jax.Array:
        since, until = (((number + k) / steps).astype(y.dtype) ** _GRADING for k in (0, 1))
        return _step(field, y, start + since * length, (until - since) * length)

    return jax.lax.fori_loop(0, jnp.where(jnp.any(length > 0), steps, 0), step, y)
