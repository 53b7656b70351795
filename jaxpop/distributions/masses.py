"""Log probabilities of counts that keep their digits in float32.

The textbook forms subtract terms of size `n log n`, which at a count of a million leaves no
correct digit. These use the saddle-point form of Loader (2000), whose terms are all small.
"""

import math

import jax
import jax.numpy as jnp


def stirling_error(n: jax.Array) -> jax.Array:
    """Return log(n!) less Stirling's formula, for n > 0."""
    inverse = 1 / jnp.maximum(n, 10)
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    small = jnp.minimum(n, 10)
    direct = jax.lax.lgamma(small + 1) - (small + 0.5) * jnp.log(small) + small
    return jnp.where(n < 10, direct - 0.5 * math.log(2 * math.pi), series)


@jax.custom_jvp
def _log_ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return jnp.log(top / bottom)


@_log_ratio.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    # The quotient rule would square a tiny `bottom`, and so overflow.
    return _log_ratio(*primals), tangents[0] / primals[0] - tangents[1] / primals[1]


def deviance(count: jax.Array, mean: jax.Array, gap: jax.Array) -> jax.Array:
    """Return count log(count / mean) - gap, for positive counts, where gap = count - mean."""
    ratio = gap / (count + mean)
    square = ratio * ratio
    series = 1 / 3 + square * (1 / 5 + square * (1 / 7 + square * (1 / 9 + square / 11)))
    near = ratio * (gap + 2 * count * square * series)
    return jnp.where(square < 0.01, near, count * _log_ratio(count, mean) - gap)


def _is_count(value: jax.Array) -> jax.Array:
    return (value >= 0) & (value == jnp.floor(value))


def poisson_core(count: jax.Array, mean: jax.Array, gap: jax.Array) -> jax.Array:
    """Return the Poisson log mass at a positive, not necessarily whole, count."""
    constant = stirling_error(count) + 0.5 * jnp.log(2 * math.pi * count)
    return -constant - deviance(count, mean, gap)


def poisson_log_mass(count: jax.Array, mean: jax.Array, gap: jax.Array | None = None) -> jax.Array:
    """Return the Poisson log mass.

    `gap` is count - mean, for a caller who knows it more exactly than that subtraction.
    """
    positive = jnp.maximum(count, 1)
    usable = (mean > 0) & (mean < jnp.inf)
    safe_mean = jnp.where(usable, mean, 1)
    gap = positive - safe_mean if gap is None else gap
    value = jnp.where(usable, poisson_core(positive, safe_mean, gap), -jnp.inf)
    value = jnp.where(count == 0, -mean, jnp.where(_is_count(count), value, -jnp.inf))
    return jnp.where(mean >= 0, value, jnp.nan)


def _binomial_core(
    successes: jax.Array, failures: jax.Array, p: jax.Array, q: jax.Array, gap: jax.Array
) -> jax.Array:
    """Return the binomial log mass at positive, not necessarily whole, successes and failures."""
    n = successes + failures
    stirling = stirling_error(n) - stirling_error(successes) - stirling_error(failures)
    spread = 0.5 * jnp.log(2 * math.pi * successes * (failures / n))
    return stirling - spread - deviance(successes, n * p, gap) - deviance(failures, n * q, -gap)


def beta_core(a: jax.Array, b: jax.Array, p: jax.Array, q: jax.Array) -> jax.Array:
    """Return log(p**a q**b / B(a, b)), where q = 1 - p: the log density of the logit of a Beta."""
    return _binomial_core(a, b, p, q, a * q - b * p) + jnp.log(a * (b / (a + b)))


def binomial_log_mass(
    count: jax.Array, n: jax.Array, p: jax.Array, gap: jax.Array | None = None
) -> jax.Array:
    inside = (count > 0) & (count < n) & (p > 0) & (p < 1)
    successes, failures = jnp.where(inside, count, 1), jnp.where(inside, n - count, 1)
    safe_p = jnp.where(inside, p, 0.5)
    gap = successes - (successes + failures) * safe_p if gap is None else gap
    value = jnp.where(
        inside, _binomial_core(successes, failures, safe_p, 1 - safe_p, gap), -jnp.inf
    )
    value = jnp.where(count == n, jax.scipy.special.xlogy(n, p), value)
    value = jnp.where(count == 0, jax.scipy.special.xlog1py(n, -p), value)
    value = jnp.where(_is_count(count), value, -jnp.inf)
    return jnp.where((p >= 0) & (p <= 1) & (n >= 0), value, jnp.nan)


def negative_binomial_log_mass(count: jax.Array, mean: jax.Array, size: jax.Array) -> jax.Array:
    positive = jnp.maximum(count, 1)
    usable = (mean > 0) & (mean < jnp.inf)
    safe_mean = jnp.where(usable, mean, 1)
    p, q = size / (size + safe_mean), safe_mean / (size + safe_mean)
    core = _binomial_core(size, positive, p, q, p * (safe_mean - positive))
    value = jnp.where(usable & _is_count(count), core - jnp.log1p(positive / size), -jnp.inf)
    value = jnp.where(count == 0, -size * jnp.log1p(mean / size), value)
    return jnp.where((mean >= 0) & (size > 0), value, jnp.nan)


def beta_binomial_log_mass(count: jax.Array, n: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    possible = _is_count(count) & (count <= n)
    successes, failures = jnp.where(possible, count, 0), jnp.where(possible, n - count, 0)
    p, q, log_ratio = _beta_prior_over_posterior(a, b, successes, failures)
    rarer = jnp.where(p < q, successes, failures)  # 1 - p would lose the digits of a small q
    log_mass = binomial_log_mass(rarer, successes + failures, jnp.where(p < q, p, q))
    return jnp.where(possible, log_mass + log_ratio, -jnp.inf)


def beta_negative_binomial_log_mass(
    count: jax.Array, size: jax.Array, a: jax.Array, b: jax.Array
) -> jax.Array:
    p, q, log_ratio = _beta_prior_over_posterior(a, b, jnp.maximum(count, 0), size)
    return negative_binomial_log_mass(count, size * p / q, size) + log_ratio


def _beta_prior_over_posterior(
    a: jax.Array, b: jax.Array, successes: jax.Array, failures: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the posterior mean p of a Beta chance, 1 - p, and log(prior / posterior) there.

    By Bayes' rule a count's mass is its mass given any p, times that ratio. At this p, no term
    is large unless the answer is.
    """
    new_a, new_b = a + successes, b + failures
    p, q = new_a / (new_a + new_b), new_b / (new_a + new_b)
    return p, q, beta_core(a, b, p, q) - beta_core(new_a, new_b, p, q)
