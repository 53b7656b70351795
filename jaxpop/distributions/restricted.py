"""Draws from a part of a distribution, in a bounded time however unlikely that part is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxpop.distributions.densities import log_prob
from jaxpop.distributions.introspection import BINOMIALS, bounds, certain, log_sum, stacked
from jaxpop.distributions.tails import log_mass_kept, log_tails
from jaxpop.random import samplers
from jaxpop.random.streams import Stream

_MOST_REDRAWS = 2000


def within_limits(lanes: Stream, truncated: Any, needed: jax.Array) -> jax.Array:
    """Invert the base law's nearer tail, on the log scale. The search runs only if `needed`."""
    base, uniform = truncated.base_dist, lanes.uniforms()[0]
    low, high = (jnp.broadcast_to(certain(end), uniform.shape) for end in bounds(truncated))
    (below_low, below_high), (above_low, above_high) = log_tails(base, jnp.stack([low, high]))
    from_below = below_high < above_low
    outside = jnp.where(from_below, below_low, above_high)
    goal = log_sum(stacked(outside, jnp.log(uniform) + log_mass_kept(truncated)))

    def excess(x: jax.Array) -> jax.Array:
        lower, upper = log_tails(base, x)
        return jnp.where(from_below, lower - goal, goal - upper)

    def solve(excess: Callable, _: jax.Array) -> jax.Array:
        return _bisect(excess, *jax.lax.stop_gradient((low, high)), needed)

    root = jax.lax.custom_root(
        excess, jnp.zeros_like(uniform), solve, lambda slope, y: y / slope(jnp.ones_like(y))
    )
    return jnp.where(jnp.isfinite(goal), root, jnp.nan)


def _bisect(rising: Callable, low: jax.Array, high: jax.Array, needed: jax.Array) -> jax.Array:
    """Halve the count of floats between the ends, which pins any root in one step for each bit."""
    bits = jnp.finfo(low.dtype).bits
    whole = jnp.dtype(f"int{bits}")

    def rank(x: jax.Array) -> jax.Array:
        size = jax.lax.bitcast_convert_type(jnp.abs(x), whole)
        return jnp.where(x < 0, -size, size)

    def number(rank: jax.Array) -> jax.Array:
        size = jax.lax.bitcast_convert_type(jnp.abs(rank), low.dtype)
        return jnp.where(rank < 0, -size, size)

    def halve(state: tuple) -> tuple:
        left, right, step = state
        middle = (left >> 1) + (right >> 1) + (left & right & 1)
        short = rising(number(middle)) < 0
        return jnp.where(short, middle, left), jnp.where(short, right, middle), step + 1

    start = rank(low), rank(high), 0
    return number(jax.lax.while_loop(lambda s: needed & (s[2] < bits), halve, start)[1])


def above_zero(stream: Stream, law: Any, shape: tuple[int, ...], draw: Callable) -> jax.Array:
    """Draw a count given that it is not zero, or NaN if it must be.

    `draw(stream, law)` gives any count.

    The usual families count events in a span of time or of trials. The first event is placed by
    inversion, and those after it are an ordinary count of the same family.
    """
    while isinstance(law, dist.ExpandedDistribution):
        law = law.base_dist
    lanes, uniform = stream.fold(0).split(shape), stream.fold(1).split(shape).uniforms()[0]

    def first_event(hazard: jax.Array) -> jax.Array:
        """Return the hazard used up by the first event, of the whole span's `hazard`."""
        return jnp.where(hazard > 0, -jnp.log1p(uniform * jnp.expm1(-hazard)), jnp.nan)

    if type(law) is dist.Poisson:
        mean = certain(law.rate)
        return 1 + samplers.poisson(lanes, jnp.maximum(mean - first_event(mean), 0))
    if isinstance(law, dist.GammaPoisson):
        size, rate = certain(law.concentration), certain(law.rate)
        when = rate * jnp.expm1(first_event(size * jnp.log1p(1 / rate)) / size)
        later = (size + 1) * jnp.maximum(1 - when, 0) / (rate + when)
        return 1 + samplers.negative_binomial(lanes, later, jnp.broadcast_to(size + 1, shape))
    if type(law) in BINOMIALS:
        n, p = certain(law.total_count), jnp.broadcast_to(certain(law.probs), shape)
        trial = jnp.clip(jnp.ceil(first_event(-n * jnp.log1p(-p)) / -jnp.log1p(-p)), 1, n)
        return 1 + samplers.binomial(lanes, n - trial, p)
    if isinstance(law, dist.GeometricProbs | dist.GeometricLogits):  # which have no memory
        return jnp.where(law.mean > 0, 1 + draw(stream.fold(2), law), jnp.nan)

    def redraw(state: tuple) -> tuple:
        count, attempt = state
        return jnp.where(count == 0, draw(stream.fold(attempt), law), count), attempt + 1

    possible = log_prob(law, jnp.zeros(())) < 0
    count, _ = jax.lax.while_loop(
        lambda state: jnp.any(possible & (state[0] == 0)) & (state[1] < _MOST_REDRAWS),
        redraw,
        (jnp.zeros_like(uniform), jnp.int32(2)),
    )
    return jnp.where(count == 0, jnp.nan, count)
