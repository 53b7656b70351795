"""The mean and variance of a NumPyro distribution."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import erfc

from jaxpop.core.errors import JaxpopError
from jaxpop.distributions.densities import log_prob
from jaxpop.distributions.introspection import (
    CATEGORICALS,
    CENSORED,
    RESHAPED,
    certain,
    inner_laws,
    is_discrete,
    is_random,
    name_of,
    plain,
    split_affine,
    with_floats,
)

Moments = tuple[jax.Array, jax.Array]

# The first three have no finite moments, and NumPyro gives those of an angle for the last.
_WITHOUT_MOMENTS = (dist.Cauchy, dist.HalfCauchy, dist.Levy, dist.VonMises)


def moments_or_nan(law: Any) -> Moments:
    """Return the mean and variance. Each is NaN where it is infinite or not known.

    So are those of a value that is masked or censored, which is no plain draw from its law.
    """
    try:
        mean, variance = _moments(law)
    except NotImplementedError:
        mean = variance = jnp.full(law.shape(), jnp.nan)
    return _finite_or_nan(mean), _finite_or_nan(variance)


def mean_and_variance(law: Any) -> Moments:
    """Return the moments for a Gaussian approximation, which cannot do without them."""
    try:
        return _moments(law)
    except NotImplementedError:
        raise JaxpopError(
            f"This method approximates each distribution by its mean and variance, and those of "
            f"{name_of(law)} are infinite or not known. Use a particle method, such as jp.pmmh or "
            "jp.particle_filter, which needs neither."
        ) from None


def smooth_moments(law: Any) -> Moments:
    """Return `mean_and_variance`, in forms that are quick and have derivatives.

    A rounded law gets the moments of the law inside it, with the variance of the rounding.
    """
    if not is_random(law):
        return _moments(law)
    base = plain(law)
    if is_discrete(base) and is_discrete(inner := getattr(base, "base_dist", None)) is False:
        mean, variance = mean_and_variance(inner)
        return _shaped(law, mean, variance + 1 / 12)
    if isinstance(base, dist.GammaPoisson):  # NumPyro's variance is NaN at a mean of zero
        return _shaped(law, base.mean, base.mean + base.mean**2 / base.concentration)
    return mean_and_variance(law)


def _shaped(law: Any, mean: Any, variance: Any) -> Moments:
    shape = law.shape()
    return jnp.broadcast_to(certain(mean), shape), jnp.broadcast_to(certain(variance), shape)


def _finite_or_nan(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(value), value, jnp.nan)


def _moments(law: Any) -> Moments:
    """Return the moments, or raise NotImplementedError, as NumPyro does, where the family gives
    none.
    """
    if not is_random(law):
        return certain(law), jnp.zeros_like(certain(law))
    return _shaped(law, *_unshaped_moments(with_floats(law)))


def _unshaped_moments(law: Any) -> tuple[Any, Any]:
    base, shift, scale = split_affine(law)
    if base is not law:
        mean, variance = _moments(base)
        return shift + scale * mean, scale**2 * variance
    if isinstance(law, _WITHOUT_MOMENTS) or isinstance(getattr(law, "base_dist", 0), dist.Cauchy):
        raise NotImplementedError
    if isinstance(law, RESHAPED):
        return _moments(law.base_dist)
    if isinstance(law, (dist.MaskedDistribution, *CENSORED)):
        plain = ~law.censored if isinstance(law, CENSORED) else jnp.asarray(law._mask)
        plain = plain.reshape(plain.shape + (1,) * law.event_dim)
        mean, variance = _moments(law.base_dist)
        return jnp.where(plain, mean, jnp.nan), jnp.where(plain, variance, jnp.nan)
    if isinstance(law, dist.ZeroInflatedProbs | dist.HurdleProbs):
        return _with_extra_zeros(law)
    if isinstance(law, CATEGORICALS):
        return _mixed(law.probs, jnp.arange(jnp.shape(law.probs)[-1]), 0.0)
    if isinstance(law, dist.MixtureSameFamily) and not law.event_shape:
        return _mixed(law.mixing_distribution.probs, *_moments(law.component_distribution))
    if isinstance(law, dist.MixtureGeneral) and not law.event_shape:
        columns = zip(*map(_moments, inner_laws(law)), strict=True)
        stacked = (jnp.stack(jnp.broadcast_arrays(*column), axis=-1) for column in columns)
        return _mixed(law.mixing_distribution.probs, *stacked)
    if isinstance(law, dist.FoldedDistribution) and type(law.base_dist) is dist.Normal:
        return _folded_normal(law.base_dist.loc, law.base_dist.scale)
    if type(law) is dist.LogNormal:  # NumPyro's exp(scale**2) - 1 is zero at a small scale
        small = (law.mean * law.scale) ** 2 * (1 + law.scale**2 * (1 / 2 + law.scale**2 / 6))
        return law.mean, jnp.where(jnp.abs(law.scale) < 0.01, small, law.variance)
    return law.mean, law.variance


def _mixed(weights: Any, means: Any, variances: Any) -> Moments:
    mean = jnp.sum(weights * means, axis=-1)
    return mean, jnp.sum(weights * (variances + (means - mean[..., None]) ** 2), axis=-1)


def _with_extra_zeros(law: Any) -> Moments:
    """Return the moments of a zero-inflated or a hurdle law.

    Both kinds of law are a mass at zero plus a multiple, `share`, of the base law.
    """
    mean, variance = _moments(law.base_dist)
    share = 1 - law.gate
    if isinstance(law, dist.HurdleProbs) and is_discrete(law.base_dist):
        above_zero = -jnp.expm1(log_prob(law.base_dist, jnp.zeros(())))
        share = share / jnp.where(share == 0, 1, above_zero)
    return share * mean, share * (variance + (1 - share) * mean**2)


def _folded_normal(loc: Any, scale: Any) -> Moments:
    z = jnp.abs(loc) / scale
    # What folding adds to |loc|, kept apart so that the variance is no difference of squares.
    lift = math.sqrt(2 / math.pi) * jnp.exp(-(z**2) / 2) - z * erfc(z / math.sqrt(2))
    return jnp.abs(loc) + scale * lift, scale**2 * (1 - lift * (2 * z + lift))
