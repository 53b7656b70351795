"""Log probabilities of counts for a whole table of states at once, in float64.

`masses.py` takes several logs for each number, to keep its digits in float32. The textbook forms
here take logs of the arguments alone, which many states share, and look their factorials up.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy

from jaxpop.core.devices import float_type
from jaxpop.core.fusion import compute_once, in_any_lane
from jaxpop.distributions.arguments import is_valid
from jaxpop.distributions.densities import log_prob
from jaxpop.distributions.introspection import BERNOULLIS, BINOMIALS, MULTINOMIALS, certain, plain

_TABLE = 4096  # factorials, which fit a processor's first cache
#: Beyond this size, the difference of two log-gammas keeps under eight digits after the point.
_LARGEST_SIZE = 1e6


@functools.cache
def _log_factorials() -> np.ndarray:
    return scipy.special.gammaln(np.arange(_TABLE) + 1)


def _log_factorial(n: jax.Array, largest: jax.Array) -> jax.Array:
    """Return log(n!), or anything where n is negative. It is whole if `largest` is."""

    def looked_up(n: jax.Array) -> jax.Array:
        return (
            jnp.asarray(_log_factorials().copy())
            .at[n.astype(jnp.int32)]
            .get(mode="clip", wrap_negative_indices=False)
        )

    is_beyond = in_any_lane((largest >= _TABLE) | (largest != jnp.floor(largest)))
    return jax.lax.cond(is_beyond, lambda n: jax.lax.lgamma(jnp.maximum(n, 0) + 1), looked_up, n)


def _times_log(count: jax.Array, chance: jax.Array) -> jax.Array:
    """Return count log(chance), which is zero for a count of zero, with a finite derivative."""
    is_zero = chance <= 0
    product = count * jnp.log(jnp.where(is_zero, 1, chance))
    return jnp.where(is_zero & (count > 0), -jnp.inf, product)


def _binomial(count: jax.Array, n: Any, chance: jax.Array) -> jax.Array:
    mass = _times_log(count, chance) + _times_log(n - count, 1 - chance)
    if n is not _ONE_TRIAL:
        ways = _log_factorial(n, n) - _log_factorial(count, count) - _log_factorial(n - count, n)
        mass += compute_once(ways)
    mass = jnp.where(count <= n, mass, -jnp.inf)
    return jnp.where((chance >= 0) & (chance <= 1) & (n >= 0), mass, jnp.nan)


_ONE_TRIAL = 1.0


def _poisson(count: jax.Array, mean: jax.Array) -> jax.Array:
    mass = _times_log(count, jnp.minimum(mean, np.finfo(float).max)) - mean
    return jnp.where(mean >= 0, mass - _log_factorial(count, count), jnp.nan)


def _negative_binomial(count: jax.Array, size: jax.Array, rate: jax.Array) -> jax.Array:
    mean = size / rate
    size = jnp.minimum(size, _LARGEST_SIZE * _LARGEST_SIZE)
    # For a large size, the rising factorial is nearly a power.
    by_series = count * jnp.log(size) + count * (count - 1) / (2 * size)
    by_gammas = jax.lax.lgamma(count + size) - jax.lax.lgamma(size)
    rising = jnp.where(size > _LARGEST_SIZE * jnp.maximum(count, 1), by_series, by_gammas)
    mass = rising + _times_log(count, mean / (size + mean)) - size * jnp.log1p(mean / size)
    return jnp.where((mean >= 0) & (size > 0), mass - _log_factorial(count, count), jnp.nan)


def _multinomial(counts: jax.Array, n: jax.Array, chances: jax.Array) -> jax.Array:
    mass = jnp.sum(_times_log(counts, chances) - _log_factorial(counts, counts), axis=-1)
    return jnp.where(counts.sum(axis=-1) == n, mass + _log_factorial(n, n), -jnp.inf)


def is_tabulated(law: Any) -> bool:
    family = type(plain(law))
    is_negative_binomial = family in (dist.GammaPoisson, dist.NegativeBinomial2)
    return is_negative_binomial or family in (dist.Poisson, *BINOMIALS, *BERNOULLIS)


def tabulated_log_prob(law: Any, count: jax.Array) -> jax.Array:
    """Return `log_prob`. Under a law of counts, the `count` must be whole and not negative."""
    if float_type() != np.float64:
        return log_prob(law, count)
    if type(law) in MULTINOMIALS:
        mass = _multinomial(count, certain(law.total_count), certain(law.probs))
        return jnp.where(is_valid(law), mass, jnp.nan)
    if not is_tabulated(law) or law.event_shape:
        return log_prob(law, count)
    base = plain(law)
    if isinstance(base, dist.Poisson):
        mass = _poisson(count, certain(base.rate))
    elif isinstance(base, dist.GammaPoisson):
        mass = _negative_binomial(count, certain(base.concentration), certain(base.rate))
    else:
        n = certain(base.total_count) if isinstance(base, BINOMIALS) else _ONE_TRIAL
        mass = _binomial(count, n, certain(base.probs))
    return jnp.broadcast_to(mass, jnp.broadcast_shapes(mass.shape, law.batch_shape))
