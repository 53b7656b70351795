"""Resampling in linear time.

Each scheme finds how many of its points fall at or below each particle's cumulative weight. One
scatter and one running sum turn those into ancestors, with no search.
"""

import jax
import jax.numpy as jnp

from jaxpop.core.fusion import compute_once
from jaxpop.random.streams import Stream

SCHEMES = ("systematic", "stratified", "residual", "multinomial")


def running_sum(values: jax.Array) -> jax.Array:
    def in_order(values: jax.Array) -> jax.Array:
        # XLA compiles so small a loop to plain machine code, three times faster than its cumsum.
        return jax.lax.scan(lambda s, value: (s + value,) * 2, jnp.zeros_like(values[0]), values)[1]

    return jax.lax.platform_dependent(
        values, cpu=in_order, default=lambda values: jnp.cumsum(values, dtype=values.dtype)
    )


def _cumulative(weights: jax.Array) -> jax.Array:
    """Return cumulative shares that never fall, stand still at a zero weight, and end at exactly 1.

    A parallel sum of floats promises none of these, so the sum is taken in integers.
    """
    wide = weights.dtype == jnp.float64
    scale = (2.0**52 if wide else 2.0**31) / jnp.sum(weights)
    total = running_sum(jnp.round(weights * scale).astype(jnp.uint64 if wide else jnp.uint32))
    return jnp.where(total == total[-1], 1, jnp.minimum(total / total[-1].astype(weights.dtype), 1))


def _spread_points(shares: jax.Array, uniforms: jax.Array, n: int) -> jax.Array:
    """Return the number of points below each share,
    where the k-th point is (k + its uniform) / n.
    """
    scaled = shares * n
    whole = scaled.astype(jnp.int32)
    own = uniforms if uniforms.ndim == 0 else uniforms[jnp.minimum(whole, n - 1)]
    return whole + (own < scaled - whole)


def _random_points(stream: Stream, shares: jax.Array, n_points: jax.Array | int) -> jax.Array:
    """Return the number of `n_points` independent uniform points at or below each share."""
    n = len(shares)
    index = jnp.arange(n + 1)
    gaps = jnp.where(index <= n_points, -jnp.log(stream.uniforms(index)[0]), 0)
    points = jnp.where(index < n_points, jnp.maximum(_cumulative(gaps), 1e-30), 2)  # sorted
    # Buckets of width 1 / n hold about one point each, so a few passes finish every count.
    buckets = jnp.zeros(n + 1, jnp.int32).at[(points * n).astype(jnp.int32) + 1].add(1, mode="drop")
    below = running_sum(buckets)[(shares * n).astype(jnp.int32)]
    return jax.lax.while_loop(
        lambda below: jnp.any(points[below] <= shares),
        lambda below: below + (points[below] <= shares),
        below,
    )


def _ancestors(ends: jax.Array, n: int) -> jax.Array:
    """Return the particle that each of `n` points falls on, given how many fall up to each
    particle.
    """
    marks = jnp.zeros(n, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True)
    return jnp.minimum(running_sum(marks), len(ends) - 1)


def systematic(weights: jax.Array, uniform: jax.Array, n: int) -> jax.Array:
    """Return `n` ancestors in increasing order, from evenly spaced points that share one offset."""
    return _ancestors(_spread_points(_cumulative(weights), uniform, n), n)


def resample(stream: Stream, weights: jax.Array, scheme: str = "systematic") -> jax.Array:
    """Return ancestors in increasing order, each expected `n` times its share of the weights."""
    n = len(weights)
    if scheme == "systematic":
        return systematic(weights, compute_once(stream.uniforms()[0]), n)
    if scheme == "multinomial":
        ends = _random_points(stream, _cumulative(weights), n)
    elif scheme == "residual":
        expected = weights * (n / jnp.sum(weights))
        whole = running_sum(expected.astype(jnp.int32))
        rest = jnp.where(whole[-1] < n, expected % 1, 1)
        ends = whole + _random_points(stream, _cumulative(rest), jnp.maximum(n - whole[-1], 0))
    else:
        ends = _spread_points(_cumulative(weights), stream.uniforms(jnp.arange(n))[0], n)
    return _ancestors(ends, n)


def pick(stream: Stream, weights: jax.Array, n: int) -> jax.Array:
    """Draw `n` independent indices, in no order."""
    return jnp.searchsorted(_cumulative(weights), stream.uniforms(jnp.arange(n))[0])
