"""The log mass or density of a value, through any of NumPyro's wrappers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions.transforms import AbsTransform, PowerTransform

from jaxpop.core.errors import JaxpopError
from jaxpop.distributions.arguments import collapse, is_valid
from jaxpop.distributions.families import either, family_log_prob, only_where
from jaxpop.distributions.incomplete import log_complement
from jaxpop.distributions.introspection import (
    CENSORED,
    RESHAPED,
    TRUNCATED,
    bounds,
    certain,
    gate_log_chances,
    inner_laws,
    is_discrete,
    is_mixture,
    is_random,
    is_transformed,
    last_transform,
    log_sum,
    name_of,
    over_parts,
    stacked,
    support_of,
    with_floats,
)
from jaxpop.distributions.tails import log_mass_kept, log_tails

#: NumPyro's truncated laws lose their digits when they keep less of the base law than this.
LEAST_LOG_MASS_KEPT = math.log(1e-3)
#: These give NaN for invalid arguments unaided, and are too common to check twice.
_SELF_CHECKING = (dist.Poisson, dist.BinomialProbs, dist.Normal)


def log_density(law: Any, value: jax.Array) -> jax.Array:
    """Return the log density of one path's value: -inf if it is impossible, NaN if the law is
    invalid.
    """
    return jnp.sum(log_prob(law, value))


def log_prob(law: Any, value: jax.Array) -> jax.Array:
    """Return `log_density` for each member of a batch."""
    law, value = with_floats(law), certain(value)
    if isinstance(law, dist.MaskedDistribution):
        mask = jnp.asarray(law._mask)
        value = only_where(mask.reshape(mask.shape + (1,) * law.event_dim), value)
        return jnp.where(mask, log_prob(law.base_dist, value), 0)
    score = _log_prob(law, value, 0.0)
    return score if type(law) in _SELF_CHECKING else jnp.where(is_valid(law), score, jnp.nan)


def has_mass_at(law: Any, value: jax.Array) -> jax.Array:
    """Say whether this very value has a chance of its own.

    An endless stretch leaves only masses.
    """
    if is_discrete(law) is False and not inner_laws(law):
        return jnp.asarray(collapse(law)[0])
    return _log_prob(law, value, jnp.inf) > -jnp.inf


def _log_prob(law: Any, value: jax.Array, log_stretch: Any) -> jax.Array:
    """Return the log density under any wrappers.

    `log_stretch` is the log Jacobian of the transforms outside, which thins only a density.
    """
    if not is_random(law):
        return _at_point(certain(law), value)
    if isinstance(law, RESHAPED):
        score = _log_prob(law.base_dist, value, log_stretch)
        score = jnp.broadcast_to(score, jnp.broadcast_shapes(score.shape, _batch(law)))
        return score.sum(axis=tuple(range(-getattr(law, "reinterpreted_batch_ndims", 0), 0)))
    if isinstance(law, dist.MaskedDistribution):
        return jnp.where(law._mask, _log_prob(law.base_dist, value, log_stretch), 0)
    if isinstance(law, CENSORED):
        upper = isinstance(law, dist.RightCensoredDistribution)
        tail = log_tails(law.base_dist, value)[upper]
        return jnp.where(law.censored, tail, _log_prob(law.base_dist, value, log_stretch))
    if isinstance(law, dist.HurdleProbs):
        return _hurdle(law, value, log_stretch)
    if is_mixture(law):
        return _mixture(law, value, log_stretch)
    if isinstance(law, TRUNCATED):
        score = _truncated(law, value) - log_stretch
    elif is_transformed(law) and type(law) is not dist.LogNormal:
        score = _transformed(law, value, log_stretch)
    else:
        score = family_log_prob(law, value) - (0.0 if is_discrete(law) else log_stretch)
    collapsed, point = collapse(law)
    if collapsed is False:
        return score
    return jnp.where(collapsed, jnp.where(value == point, 0.0, -jnp.inf), score)


def _batch(law: Any) -> tuple[int, ...]:
    return law.base_dist.batch_shape if isinstance(law, dist.Independent) else law.batch_shape


def _at_point(expected: jax.Array, value: jax.Array) -> jax.Array:
    close = jnp.abs(expected - value) <= 2 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    close = jnp.where(value == jnp.round(value), expected == value, close)
    return jnp.where(close, 0.0, -jnp.inf)


def _hurdle(law: Any, value: jax.Array, log_stretch: Any) -> jax.Array:
    closed, passed = gate_log_chances(law)
    above = _log_prob(law.base_dist, jnp.where(value == 0, 1, value), log_stretch)
    if is_discrete(law.base_dist):
        above -= log_complement(_log_prob(law.base_dist, jnp.zeros_like(value), 0.0))
    else:  # a base law that has collapsed onto zero adds its share to the zeros
        base = law.base_dist.base_dist if isinstance(law.base_dist, RESHAPED) else law.base_dist
        collapsed, point = collapse(base)
        closed = jnp.where(collapsed & (point == 0), 0, closed)
    return jnp.where(value == 0, closed, jnp.where(jnp.isneginf(passed), passed, passed + above))


def _mixture(law: Any, value: jax.Array, log_stretch: Any) -> jax.Array:
    terms = over_parts(law, _log_prob, value, log_stretch)
    if isinstance(law, dist.MixtureGeneral) and is_discrete(law) is None:
        # Where one part has a mass, another's density adds nothing to the chance of that value.
        dense = jnp.array([is_discrete(part) is False for part in inner_laws(law)])
        on_atom = jnp.any(~dense & (terms > -jnp.inf), axis=-1, keepdims=True)
        terms = jnp.where(dense & on_atom, -jnp.inf, terms)
    return log_sum(terms)


def _truncated(law: Any, value: jax.Array) -> jax.Array:
    def rescaled(law: Any, value: jax.Array) -> jax.Array:
        return family_log_prob(law.base_dist, value) - log_mass_kept(law)

    if isinstance(law.base_dist, dist.StudentT | dist.Gamma):  # see `incomplete`
        score = rescaled(law, value)
    else:
        routine = log_mass_kept(law) > LEAST_LOG_MASS_KEPT
        score = either(routine, family_log_prob, rescaled, law, value)
    return jnp.where(law.support(value), score, -jnp.inf)


def _transformed(law: Any, value: jax.Array, log_stretch: Any) -> jax.Array:
    inner, transform = last_transform(law)
    if isinstance(transform, AbsTransform):
        direct, mirrored = (_log_prob(inner, side, log_stretch) for side in (value, -value))
        one_point = (value == 0) & (collapse(inner)[0] | bool(is_discrete(inner)))
        both = log_sum(stacked(direct, jnp.where(one_point, -jnp.inf, mirrored)))
        return jnp.where(value >= 0, both, -jnp.inf)
    signed = not is_transformed(inner) and support_of(inner) is dist.constraints.real
    if isinstance(transform, PowerTransform) and signed:
        raise JaxpopError(
            f"{name_of(law)} takes a power of numbers that may be negative, so it has no density "
            "here. Put an AbsTransform before the PowerTransform."
        )
    reached = ~jnp.isnan(transform.inv(value))
    value = only_where(reached, value)
    source = transform.inv(value)
    if is_discrete(inner):
        nearest = jnp.round(source)
        near = jnp.isclose(transform(nearest), value, rtol=4 * jnp.finfo(value.dtype).eps, atol=0)
        source = jnp.where(near, nearest, source)
    stretch = log_stretch + transform.log_abs_det_jacobian(source, value)
    regular = jnp.isfinite(stretch)
    score = _log_prob(inner, source, jnp.where(regular, stretch, jnp.inf))
    score = jnp.where(reached, score, -jnp.inf)
    if isinstance(transform, PowerTransform):
        return jnp.where(bounds(inner)[0] >= 0, jnp.where(value < 0, -jnp.inf, score), jnp.nan)
    return score
