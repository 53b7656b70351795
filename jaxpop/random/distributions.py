"""Drawing from and scoring NumPyro distributions, by this package's samplers where it has one.

Wherever a model may give a distribution it may also give a plain value, which is then certain.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxpop.random import masses, samplers
from jaxpop.random.anatomy import BINOMIALS, certain, is_discrete, is_random, split_affine
from jaxpop.random.moments import mean_and_variance, moments_or_nan
from jaxpop.random.streams import Stream

__all__ = [
    "certain",
    "draw",
    "from_normal",
    "is_discrete",
    "is_random",
    "log_density",
    "mean_and_variance",
    "moments_or_nan",
    "split_affine",
    "unconstrained_spread",
]


def from_normal(law: Any, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Write a continuous value as a smooth function of a nearly standard Normal `z`.

    Returns the value, and the log density of `z` less that of a standard Normal.
    """
    base, shift, scale = split_affine(law)
    kind, ratio = type(base), jnp.zeros_like(z)
    if kind in (dist.Normal, dist.LogNormal):
        value = base.loc + jnp.where(base.scale >= 0, base.scale, jnp.nan) * z
        value = jnp.exp(value) if kind is dist.LogNormal else value
    elif kind is dist.Exponential:
        value = -jax.scipy.special.log_ndtr(-z) / base.rate
    else:
        bijection = dist.biject_to(base.support)
        centre, width = unconstrained_spread(base)
        value = bijection(centre + width * z)
        stretch = bijection.log_abs_det_jacobian(centre + width * z, value) + jnp.log(width)
        ratio = base.log_prob(value) + stretch - jax.scipy.stats.norm.logpdf(z)
    return shift + scale * value, ratio


def unconstrained_spread(law: Any) -> tuple[jax.Array, jax.Array]:
    """A rough centre and width on the unconstrained scale: 0 and 1 without finite moments."""
    mean, variance = moments_or_nan(law)
    centre, width = jax.jvp(dist.biject_to(law.support).inv, (mean,), (jnp.sqrt(variance),))
    known = jnp.isfinite(centre) & jnp.isfinite(width) & (width != 0)
    return jnp.where(known, centre, 0), jnp.where(known, jnp.abs(width), 1)


@jax.custom_jvp
def _differentiable_gamma(shape: jax.Array, value: jax.Array) -> jax.Array:
    return value


@_differentiable_gamma.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    # Differentiating the accepted proposal would ignore how acceptance depends on the shape.
    return primals[1], jax.lax.random_gamma_grad(*primals) * tangents[0]


def draw(stream: Stream, law: Any) -> jax.Array:
    """One draw for one path. Invalid arguments give NaN."""
    if not is_random(law):
        return certain(law)
    base, shift, scale = split_affine(law)
    if base is not law and base.shape() == law.shape():
        return shift + scale * draw(stream, base)

    def full(value: Any) -> jax.Array:
        return jnp.broadcast_to(certain(value), law.shape())

    lanes, kind = stream.split(law.shape()), type(law)
    if kind in (dist.Normal, dist.LogNormal):
        value = law.loc + jnp.where(law.scale >= 0, law.scale, jnp.nan) * lanes.normal()
        return jnp.exp(value) if kind is dist.LogNormal else value
    if kind is dist.Poisson:
        return samplers.poisson(lanes, full(law.rate))
    if kind in BINOMIALS:
        return samplers.binomial(lanes, full(law.total_count), full(law.probs))
    if kind is dist.Gamma:
        shape = full(law.concentration)
        value = _differentiable_gamma(shape, samplers.gamma(lanes, jax.lax.stop_gradient(shape)))
        return value / jnp.where(law.rate > 0, law.rate, jnp.nan)
    if isinstance(law, dist.GammaPoisson):
        size = full(law.concentration)
        return samplers.negative_binomial(lanes, size / law.rate, size)
    return certain(law.sample(stream.to_key()))


def log_density(law: Any, value: jax.Array) -> jax.Array:
    """The log density of one path's value: -inf if it is impossible, NaN if the law is invalid."""
    kind = type(law)
    if not is_random(law):
        expected = certain(law)
        close = jnp.abs(expected - value) <= 2 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        close = jnp.where(value == jnp.round(value), expected == value, close)
        density = jnp.where(jnp.isnan(expected), jnp.nan, jnp.where(close, 0.0, -jnp.inf))
    elif kind is dist.Poisson:
        density = masses.poisson_log_mass(value, certain(law.rate))
    elif kind in BINOMIALS:
        density = masses.binomial_log_mass(value, certain(law.total_count), certain(law.probs))
    elif isinstance(law, dist.GammaPoisson):
        size = certain(law.concentration)
        density = masses.negative_binomial_log_mass(value, size / law.rate, size)
    else:
        density = jnp.where(law.support(value), law.log_prob(value), -jnp.inf)
        if kind in (dist.Normal, dist.LogNormal):
            # An extinct population makes a scale zero or a log mean -inf: impossible, not invalid.
            centre = jnp.exp(law.loc) if kind is dist.LogNormal else law.loc
            degenerate = (law.scale == 0) | jnp.isinf(law.loc)
            density = jnp.where(degenerate, jnp.where(value == centre, 0.0, -jnp.inf), density)
    return jnp.sum(density)
