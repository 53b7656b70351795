"""Exact samplers that take one stream for each draw.

Each slow path is a `while_loop` over the lanes that still need it, so it costs nothing when none
does, under `vmap` too. Invalid arguments never enter a loop, and give NaN. Counts come back as
floats, like the states that they update.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpop.random.masses import binomial_log_mass, poisson_log_mass
from jaxpop.random.streams import Stream, normal_quantile

_INVERSION_BELOW = 10.0  # the least mean at which Hörmann's rejection methods hold
_TERMS_AT_ONCE = 12
_MOST_ATTEMPTS = 200  # each succeeds with probability above 0.7, so this is only a backstop


def _invert(
    uniform: jax.Array, log_zero: jax.Array, ratio: Callable[[ArrayLike], jax.Array]
) -> jax.Array:
    """Invert a distribution on the counts, where `ratio(k)` is P(k) / P(k - 1).

    The walk compares `uniform` with the upper tail, which keeps the digits of a tiny mean.
    """
    mass = jnp.exp(log_zero)
    series = -log_zero * (1 + log_zero * (1 / 2 + log_zero * (1 / 6 + log_zero / 24)))
    eps = float(jnp.finfo(mass.dtype).eps)
    tail = jnp.where(log_zero > -(eps**0.2), series, 1 - mass)
    negligible = tail * (eps / 16)  # ends a walk that rounding would leave stranded in the tail

    def walk(count: jax.Array, excess: jax.Array, mass: jax.Array, done: ArrayLike) -> tuple:
        for term in range(1, _TERMS_AT_ONCE + 1):
            mass = mass * ratio(done + term)
            count = count + jnp.where((excess > 0) & (mass > negligible), 1.0, 0.0)
            excess = excess - mass
        return count, excess, mass, done + _TERMS_AT_ONCE

    start = jnp.zeros_like(tail), tail - uniform, mass, jnp.zeros((), tail.dtype)

    def walk_to_the_end(_: tuple) -> tuple:
        state = jax.lax.while_loop(lambda s: jnp.max(s[0]) >= s[3], lambda s: walk(*s), start)
        return state[0], False

    # Most blocks finish in one pass, which is cheapest when it need not save where it got to.
    count = walk(*start)[0]
    unfinished = jnp.max(count) >= _TERMS_AT_ONCE
    return jax.lax.while_loop(lambda s: s[1], walk_to_the_end, (count, unfinished))[0]


def _reject(
    needed: jax.Array,
    otherwise: jax.Array,
    attempt: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
) -> jax.Array:
    """Repeat `attempt(round) -> (value, accepted)` in the needed lanes until each accepts."""

    def again(state: tuple) -> tuple:
        value, number = state
        proposal, accepted = attempt(number)
        return jnp.where((value < 0) & accepted, proposal, value), number + 1

    value, _ = jax.lax.while_loop(
        lambda state: jnp.any(state[0] < 0) & (state[1] <= _MOST_ATTEMPTS),
        again,
        (jnp.where(needed, -1.0, otherwise), jnp.int32(1)),
    )
    return jnp.where(value < 0, jnp.nan, value)


def poisson(stream: Stream, mean: jax.Array, slot: ArrayLike = 0) -> jax.Array:
    """Inversion for small means, and Hörmann's (1993) transformed rejection for the rest.

    `slot` picks a family of counters in the stream.
    """
    small = jnp.where((mean >= 0) & (mean < _INVERSION_BELOW), mean, 0)
    inverted = _invert(stream.uniforms(0, slot)[0], -small, lambda k: small * (1 / k))

    def attempt(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        u, v = stream.uniforms(number, slot)
        b = 0.931 + 2.53 * jnp.sqrt(mean)
        a = -0.059 + 0.02483 * b
        edge = jnp.minimum(u, 1 - u)
        # The whole part of the mean is kept apart, or a large one would swallow the fraction.
        whole = jnp.floor(mean)
        offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + (mean - whole) + 0.43)
        height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)
        log_mass = poisson_log_mass(whole + offset, mean, offset - (mean - whole))
        return whole + offset, jnp.log(height) <= log_mass

    # Beyond 2**110 the spread is less than the spacing of any float, so the mean is the draw.
    large = (mean >= _INVERSION_BELOW) & (mean < 2.0**110)
    value = jnp.where(mean >= 0, jnp.where(mean < _INVERSION_BELOW, inverted, mean), jnp.nan)
    return _reject(large, value, attempt)


def binomial(stream: Stream, n: jax.Array, p: jax.Array) -> jax.Array:
    """Inversion for small means, and Hörmann's (1993) BTRS for the rest."""
    valid = (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1)
    rarer = jnp.minimum(p, 1 - p)
    mean = n * rarer
    small = valid & (mean < _INVERSION_BELOW)
    trials, chance = jnp.where(small, n, 0), jnp.where(small, rarer, 0)
    odds = chance / (1 - chance)
    inverted = _invert(
        stream.uniforms()[0],
        trials * jnp.log1p(-chance),
        lambda k: odds * jnp.maximum(trials - k + 1, 0) * (1 / k),
    )

    def attempt(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        u, v = stream.uniforms(number)
        sd = jnp.sqrt(mean * (1 - rarer))
        b = 1.15 + 2.53 * sd
        a = -0.0873 + 0.0248 * b + 0.01 * rarer
        edge = jnp.minimum(u, 1 - u)
        whole = jnp.floor(mean)
        fraction = mean - whole
        offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + fraction + 0.5)
        mode = jnp.floor(fraction + rarer)
        height = v * (2.83 + 5.1 / b) * sd / (a / edge**2 + b)
        peak = binomial_log_mass(whole + mode, n, rarer, mode - fraction)
        log_mass = binomial_log_mass(whole + offset, n, rarer, offset - fraction)
        return whole + offset, jnp.log(height) <= log_mass - peak

    count = _reject(valid & ~small, inverted, attempt)
    return jnp.where(valid, jnp.where(p > 0.5, n - count, count), jnp.nan)


def gamma(stream: Stream, shape: jax.Array) -> jax.Array:
    """Marsaglia and Tsang's (2000) method, at unit rate."""
    valid = (shape > 0) & (shape < jnp.inf)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        u, v = stream.uniforms(number)
        z = normal_quantile(u)
        w = z / jnp.sqrt(9 * d)
        # log(1 + w) less its first three terms: the direct form cancels when the shape is large.
        series = -(w**4) * (1 / 4 - w * (1 / 5 - w * (1 / 6 - w * (1 / 7 - w / 8))))
        rest = jnp.where(jnp.abs(w) < 0.03, series, jnp.log1p(w) - w * (1 - w * (1 / 2 - w / 3)))
        return d + d * w * (3 + w * (3 + w)), (w > -1) & (jnp.log(v) < 3 * d * rest)

    value = _reject(valid, jnp.where(shape >= 0, shape, jnp.nan), attempt)
    boost = jnp.exp(jnp.log(stream.uniforms()[0]) / shape)
    return jnp.where(valid & (shape < 1), value * boost, value)


def negative_binomial(stream: Stream, mean: jax.Array, size: jax.Array) -> jax.Array:
    mixing = jnp.where(size == jnp.inf, 1, gamma(stream.fold(0), size) / size)
    return poisson(stream, mean * mixing)


def multinomial(stream: Stream, n: jax.Array, weights: jax.Array) -> jax.Array:
    """How many of `n` fall in each class, in proportion to the last axis of `weights`."""
    weights = jnp.moveaxis(weights, -1, 0)
    later, counts = jnp.cumsum(weights[::-1], axis=0)[::-1], []
    for k in range(len(weights) - 1):
        share = jnp.where(later[k] > 0, jnp.minimum(weights[k] / later[k], 1), 0)
        counts.append(binomial(stream.fold(k), n, share))
        n = n - counts[-1]
    return jnp.stack([*counts, n], axis=-1)


def euler_multinomial(stream: Stream, n: jax.Array, rates: jax.Array, dt: jax.Array) -> jax.Array:
    """How many of `n` leave by each route (the last axis of `rates`) within `dt`."""
    rates = jnp.where(rates >= 0, rates, jnp.nan)
    total = jnp.cumsum(jnp.moveaxis(rates, -1, 0)[::-1], axis=0)[-1]
    return multinomial(stream, binomial(stream, n, -jnp.expm1(-total * dt)), rates)
