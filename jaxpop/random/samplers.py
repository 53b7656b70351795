"""Exact samplers that take one stream for each draw.

Each method is a `while_loop` that runs while some lane still needs it, so it costs nothing when
none does, under `vmap` too. Invalid arguments never enter a loop, and give NaN. Counts come back as
floats, like the states that they update.

XLA makes a separate pass over the lanes for each array that a loop carries, and repeats in each
pass any work that they share. So each loop here carries just one.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpop.core.fusion import in_any_lane, keep_inline
from jaxpop.random.logarithm import log1p_less_itself, positive_log
from jaxpop.random.streams import Stream, normal_quantile

_INVERSION_BELOW = 50.0  # a mean: from here rejection is as quick, and P(0) nears float32's limit
_TERMS_AT_ONCE = 12
_SHORT_ARRAY = 32
_MOST_ATTEMPTS = 200  # each succeeds with probability above 0.7, so this is only a backstop
_PENDING = -1.0
_NEGLIGIBLE = 1e-14  # a mass, beside the 2e-10 between one uniform and the next
#: Above a binomial's highest log weight, which is about 1 / (24 variance) at the most.
_PEAK_BOUND = 0.002


def _reject(start: jax.Array, attempt: Callable[..., tuple], *arguments: jax.Array) -> jax.Array:
    """Repeat `attempt(round, *arguments) -> (value, accepted)` in the lanes that are `_PENDING`.

    The other lanes get arguments of zero. That also stops XLA from hoisting an attempt's first
    steps out of the loop, where they would be run even if no lane needed them.
    """

    def again(state: tuple) -> tuple:
        value, number = state
        is_pending = value == _PENDING
        proposal, accepted = attempt(number, *(jnp.where(is_pending, k, 0) for k in arguments))
        return jnp.where(is_pending & accepted, proposal, value), number + 1

    value, _ = jax.lax.while_loop(
        lambda state: in_any_lane(state[0] == _PENDING) & (state[1] <= _MOST_ATTEMPTS),
        again,
        (start, jnp.int32(1)),
    )
    return jnp.where(value == _PENDING, jnp.nan, value)


def _walk_from(uniform: jax.Array, log_zero: jax.Array) -> jax.Array:
    """Return the start of a walk that inverts a law on the counts, whose P(0) is exp(`log_zero`).

    A walk's state is complex. The imaginary part is the latest count's mass. The real part is what
    is left of the tail or, once the walk has ended, minus its count.

    It compares `uniform` with the upper tail, which keeps the digits of a tiny mean. Rounding could
    make the masses add up to more than that tail, and so cut off its end. They are therefore all
    taken a little too small, and the few walks that then never end are given up, as minus infinity.
    """
    mass = keep_inline(jnp.exp(log_zero))
    series = -log_zero * (1 + log_zero * (1 / 2 + log_zero * (1 / 6 + log_zero / 24)))
    eps = float(jnp.finfo(mass.dtype).eps)
    tail = jnp.where(log_zero > -(eps**0.2), series, 1 - mass)
    left = jnp.where(tail > uniform, tail - uniform, 0)
    return jax.lax.complex(left, mass * (1 - 4 * eps * (1 - log_zero)))


def _walk_on(state: jax.Array, done: Any, a: ArrayLike, b: jax.Array) -> jax.Array:
    """Walk on past the next few counts after the `done`, where P(k) / P(k - 1) = a + b / k."""
    excess, mass, count = state.real, state.imag, jnp.full_like(state.real, done)
    inverses = 1 / (done + np.arange(1, _TERMS_AT_ONCE + 1, dtype=mass.dtype))
    for term in range(_TERMS_AT_ONCE):
        count += excess > 0
        mass *= a + b * inverses[term]
        excess -= mass
    is_spent = (mass <= state.imag) & (mass <= _NEGLIGIBLE) & (mass <= excess * 2.0**-20)
    left = jnp.where(excess > 0, jnp.where(is_spent, -jnp.inf, excess), -count)
    return jax.lax.complex(jnp.where(state.real > 0, left, state.real), mass)


def _walk(start: jax.Array, a: ArrayLike, b: jax.Array) -> jax.Array:
    """Return the count at which a walk ends, or infinity to try again."""
    end, _ = jax.lax.while_loop(
        lambda carry: in_any_lane(carry[0].real > 0),
        lambda carry: (_walk_on(*carry, a, b), carry[1] + _TERMS_AT_ONCE),
        (start, jnp.zeros((), start.real.dtype)),
    )
    return jnp.abs(end.real)


def _log_weight(above: jax.Array, centre: jax.Array, gap: jax.Array) -> jax.Array:
    """Return log(centre**k / k!) + log(2 pi centre) / 2 - centre, where `above` is k + 1.

    `gap` is above - centre. In this form no term is large, so float32 keeps its digits at any size.
    Stirling's series is cut where it is exact for every k that a mean of 50 or more can give.
    """
    x, inverse = keep_inline(gap / centre), keep_inline(1 / above)
    square = inverse * inverse
    stirling = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))
    return (0.5 - above) * log1p_less_itself(x) - x * (gap - 0.5) - stirling


@jax.jit(static_argnames="is_mostly_small")
def poisson(
    stream: Stream, mean: jax.Array, slot: ArrayLike = 0, is_mostly_small: bool = False
) -> jax.Array:
    """Draw by inversion for small means, and Hörmann's (1993) transformed rejection for the rest.

    `slot` picks a family of counters in the stream. A mean that `is_mostly_small`, as in a leap,
    is quickest if each walk's first steps are tried before any loop. The draws are the same.
    """
    mean = jax.lax.stop_gradient(mean)
    is_small = (mean >= 0) & (mean < _INVERSION_BELOW)

    def invert(number: jax.Array, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
        count = _walk(_walk_from(stream.uniforms(number, slot)[0], -mean), 0.0, mean)
        return count, count < jnp.inf

    def attempt(number: jax.Array, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
        u, v = stream.uniforms(number, slot)
        sd = keep_inline(jnp.sqrt(mean))
        b = 0.931 + 2.53 * sd
        a = -0.059 + 0.02483 * b
        edge = jnp.where(u < 0.5, u, 1 - u)
        # The whole part of the mean is kept apart, or a large one would swallow the fraction.
        whole = jnp.floor(mean)
        offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + (mean - whole) + 0.43)
        scale = (1.1239 + 1.1328 / (b - 3.4)) * sd * math.sqrt(2 * math.pi)
        height = keep_inline(v * scale * edge**2 / (a + b * edge**2))
        count = whole + offset
        weight = _log_weight(count + 1, mean, offset + 1 - (mean - whole))
        return count, (count >= 0) & (positive_log(height) <= weight)

    small = jnp.full(jnp.broadcast_shapes(mean.shape, stream.key0.shape, jnp.shape(slot)), _PENDING)
    if is_mostly_small:
        left = _walk_on(_walk_from(stream.uniforms(1, slot)[0], -mean), 0, 0.0, mean).real
        small = jnp.where((left <= 0) & (left > -jnp.inf), jnp.abs(left), _PENDING)
    count = _reject(jnp.where(is_small, small, jnp.where(mean >= 0, mean, jnp.nan)), invert, mean)
    # Beyond 2**110 the spread is less than the spacing of any float, so the mean is the draw.
    is_large = (mean >= _INVERSION_BELOW) & (mean < 2.0**110)
    return _reject(jnp.where(is_large, _PENDING, count), attempt, mean)


@jax.jit
def binomial(stream: Stream, n: jax.Array, p: jax.Array) -> jax.Array:
    """Draw by inversion for small means, and Hörmann's (1993) BTRS for the rest."""
    n, p = jax.lax.stop_gradient((n, p))
    valid = (n >= 0) & (n < jnp.inf) & (n == jnp.floor(n)) & (p >= 0) & (p <= 1)
    rarer = jnp.where(valid, jnp.where(p > 0.5, 1 - p, p), jnp.nan)

    def invert(number: jax.Array, n: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
        odds, log_zero = p / (1 - p), n * (log1p_less_itself(-p) - p)
        count = _walk(_walk_from(stream.uniforms(number)[0], log_zero), -odds, odds * (n + 1))
        return count, count <= n

    def attempt(number: jax.Array, n: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
        (u, v), mean = stream.uniforms(number), n * p
        sd = keep_inline(jnp.sqrt(mean * (1 - p)))
        b = 1.15 + 2.53 * sd
        a = -0.0873 + 0.0248 * b + 0.01 * p
        edge, whole = jnp.where(u < 0.5, u, 1 - u), jnp.floor(mean)
        offset = jnp.floor((2 * a / edge + b) * (u - 0.5) + (mean - whole) + 0.5)
        height = keep_inline(v * (2.83 + 5.1 / b) * sd * edge**2 / (a + b * edge**2))
        count, gap = whole + offset, offset - (mean - whole)
        weight = _log_weight(count + 1, mean, 1 + gap) + _log_weight(
            n - count + 1, n - mean, 1 - gap
        )
        return count, (count >= 0) & (count <= n) & (positive_log(height) <= weight - _PEAK_BOUND)

    mean = n * rarer
    count = _reject(jnp.where(mean < _INVERSION_BELOW, _PENDING, mean), invert, n, rarer)
    count = _reject(jnp.where(mean >= _INVERSION_BELOW, _PENDING, count), attempt, n, rarer)
    return jnp.where(p > 0.5, n - count, count)


def gamma(stream: Stream, shape: jax.Array) -> jax.Array:
    """Draw by Marsaglia and Tsang's (2000) method, at unit rate."""
    valid = (shape > 0) & (shape < jnp.inf)
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        u, v = stream.uniforms(number)
        z = normal_quantile(u)
        w = z / jnp.sqrt(9 * d)
        # log(1 + w) less its first three terms: the direct form cancels when the shape is large.
        series = -(w**4) * (1 / 4 - w * (1 / 5 - w * (1 / 6 - w * (1 / 7 - w / 8))))
        rest = jnp.where(jnp.abs(w) < 0.03, series, jnp.log1p(w) - w * (1 - w * (1 / 2 - w / 3)))
        return d + d * w * (3 + w * (3 + w)), (w > -1) & (positive_log(v) < 3 * d * rest)

    value = _reject(jnp.where(valid, _PENDING, jnp.where(shape >= 0, shape, jnp.nan)), attempt)
    boost = jnp.exp(jnp.log(stream.uniforms()[0]) / shape)
    return jnp.where(valid & (shape < 1), value * boost, value)


def negative_binomial(stream: Stream, mean: jax.Array, size: jax.Array) -> jax.Array:
    mixing = jnp.where(size == jnp.inf, 1, gamma(stream.fold(0), size) / size)
    return poisson(stream, mean * mixing)


def multinomial(stream: Stream, n: jax.Array, weights: jax.Array) -> jax.Array:
    """Draw how many of `n` fall in each class, in proportion to the last axis of `weights`."""
    weights = jnp.moveaxis(weights, -1, 0)
    later = jax.lax.cumsum(weights, reverse=True)
    shares = jnp.where(later == 0, 0, jnp.minimum(weights / later, 1))

    def take(left: jax.Array, item: tuple) -> tuple:
        count = binomial(stream.fold(item[0]), left, item[1])
        return left - count, count

    last, counts = jax.lax.scan(take, n, (jnp.arange(len(weights) - 1), shares[:-1]))
    return jnp.moveaxis(jnp.concatenate([counts, last[None]]), 0, -1)


def euler_chances(rates: jax.Array, dt: jax.Array) -> jax.Array:
    """Return the chance of leaving by each route (the last axis) within `dt`, and then by none."""
    total = jnp.sum(jnp.where(rates >= 0, rates, jnp.nan), axis=-1, keepdims=True)
    hazard = total * jnp.where(dt >= 0, dt, jnp.nan)[..., None]
    is_only = rates == total
    leaving = -jnp.expm1(-hazard) * jnp.where(is_only, 1, rates / jnp.where(is_only, 1, total))
    return jnp.concatenate([leaving, jnp.exp(-hazard)], axis=-1)


def euler_multinomial(stream: Stream, n: jax.Array, rates: jax.Array, dt: jax.Array) -> jax.Array:
    """Draw how many of `n` leave by each route (the last axis of `rates`) within `dt`."""
    return multinomial(stream, n, euler_chances(rates, dt))[..., :-1]


def for_one_path(
    sampler: Callable[..., jax.Array], lanes: Stream, *arguments: jax.Array
) -> jax.Array:
    """Call `sampler(lanes, *arguments)`, for code that `vmap` will spread over paths.

    A short array is drawn element by element, which leaves the paths to fill each vector.
    """
    shape = lanes.key0.shape
    if not 1 < lanes.key0.size <= _SHORT_ARRAY:
        return sampler(lanes, *arguments)
    flat = jax.tree.map(
        lambda leaf: leaf.reshape(-1, *leaf.shape[len(shape) :]), (lanes, *arguments)
    )
    drawn = jax.lax.map(lambda item: sampler(*item), flat)
    return drawn.reshape(*shape, *drawn.shape[1:])
