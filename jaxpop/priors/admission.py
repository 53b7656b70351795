"""Which distributions can be priors, and the refusal or warning for each that cannot."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import PowerTransform

from jaxpop.core.calls import prefer_float64
from jaxpop.core.devices import float_type, is_traced
from jaxpop.core.errors import JaxpopError, listing
from jaxpop.distributions.arguments import collapse, is_valid
from jaxpop.distributions.introspection import (
    bounds,
    certain,
    is_discrete,
    is_numpyros,
    is_random,
    is_transformed,
    last_transform,
    layers,
    lost_fields,
    name_of,
    with_floats,
)
from jaxpop.distributions.variates import require_drawable
from jaxpop.priors.coordinates import Coordinate, bounded_sides, is_flat, least_gap, log_range
from jaxpop.priors.joint import require_joint_coordinates

#: These never crowd against a bound, and are too common to spend a compilation on finding that.
_SPREAD_OUT = (
    dist.Uniform,
    dist.LogUniform,
    dist.Exponential,
    dist.HalfNormal,
    dist.HalfCauchy,
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
_NEGLIGIBLE_WEIGHT = 0.003


def admitted(name: str, law: Any) -> Any:
    """Return a prior as a `Space` holds it."""
    if not isinstance(law, dist.Distribution):
        raise JaxpopError(
            f"priors[{name!r}] must be a NumPyro distribution, a jp.Effects, a jp.Column, or a "
            f"number that fixes it, not {law!r}."
        )
    law, subject = with_floats(law), f"priors[{name!r}], a {name_of(law)},"
    while isinstance(law, dist.Independent):
        law = law.base_dist
    _require_continuous(subject, law)
    for layer in layers(law):
        _require_whole_pytree(subject, layer)
    if not isinstance(layers(law)[-1], dist.ImproperUniform):
        require_drawable(law)
    if law.event_shape:
        require_joint_coordinates(subject, law)
    elif not is_traced(law):
        _require_valid(subject, law)
        _check_weight_at_bounds(subject, law)
    return law


def _require_continuous(subject: str, law: Any) -> None:
    if not is_random(law):
        raise JaxpopError(f"{subject} is certain. To fix a parameter, give the number itself.")
    if is_discrete(law):
        raise JaxpopError(
            f"{subject} must be continuous. Put a random whole-number start in the model's "
            "initial instead."
        )
    if any(layer.support is None and not is_numpyros(layer) for layer in layers(law)):
        raise JaxpopError(
            f"{subject} does not say where its values lie. Give its class a support, such as "
            "constraints.positive."
        )
    if is_discrete(law) is None:
        raise JaxpopError(
            f"{subject} must be continuous, but gives a value or a tail a chance of its own. Use "
            "its continuous part. To test one value, fit again with the parameter fixed there, "
            "and compare by jp.bayes_factors."
        )


def _require_whole_pytree(subject: str, law: Any) -> None:
    """Refuse a prior whose class hides some fields.

    A prior is an argument of compiled code, which sees only the fields that its class lists.
    """
    if lost := lost_fields(law):
        raise JaxpopError(
            f"{subject} loses {listing(lost)} in compiled code. List them in the "
            "pytree_data_fields of its class."
        )


def _require_valid(subject: str, law: Any) -> None:
    for layer in filter(is_random, layers(law)):
        # NumPyro has checked each argument by itself, unless it was told not to.
        checked = (
            layer._validate_args or (is_valid(layer) & np.logical_not(collapse(layer)[0])).all()
        )
        if not checked or not np.all(
            getattr(layer, "low", -np.inf) < getattr(layer, "high", np.inf)
        ):
            raise JaxpopError(
                f"{subject} has an argument out of range. Scales and rates must be positive, and "
                "low less than high. To fix a parameter, give the number itself."
            )
        if type(layer) is dist.TransformedDistribution and not _is_defined(layer):
            raise JaxpopError(
                f"{subject} has a transform that is not defined for all the values that it is "
                "given, such as a log or a power of a negative number. Truncate or fold its base."
            )


def _is_defined(law: Any) -> bool:
    if type(law) is not dist.TransformedDistribution or not is_transformed(law):
        return True
    inner, transform = last_transform(law)
    if isinstance(transform, PowerTransform) and np.any(bounds(inner)[0] < 0):
        return False
    return bool(np.all(np.less(*bounds(law)))) and _is_defined(inner)


def _check_weight_at_bounds(subject: str, law: Any) -> None:
    sides = bounded_sides(law)
    coordinate = Coordinate.of(law, sides)
    if coordinate.is_exact_at_bounds or type(coordinate.root) in _SPREAD_OUT or is_flat(law):
        return
    if (weight := float(_weight_out_of_reach(law, sides))) > _NEGLIGIBLE_WEIGHT:
        prefer_float64()
        raise JaxpopError(
            f"{subject} has about {min(weight, 1):.1%} of its weight nearer to a bound, or further "
            f"out, than {float_type().name} can tell, which a fit would leave out. Use a less "
            "vague prior, or a plain Gamma, InverseGamma, Beta or LogNormal, which lose nothing."
        )


@jax.jit(static_argnames="sides")
def _weight_out_of_reach(law: Any, sides: tuple[bool, bool]) -> jax.Array:
    """Return the prior's weight beyond the reach of floats.

    It is estimated from how fast the density of `u` falls at the last points that floats resolve.
    """
    coordinate = Coordinate.of(law, sides)
    low, high = (jnp.broadcast_to(certain(end), law.shape()) for end in bounds(coordinate.root))
    if all(sides):
        span = jnp.log(high - low)
        ends = jnp.log(4 * least_gap(low)) - span, span - jnp.log(4 * least_gap(high))
    else:
        ends = (
            jnp.log(4 * least_gap(low if sides[0] else high)),
            jnp.full_like(low, log_range() / 2),
        )
    step = math.log(4)
    points = jnp.stack([*ends, ends[0] + step, ends[1] - step])
    outer, inner = jnp.split(jax.vmap(coordinate.constrain)(points)[1], 2)
    rate = (inner - outer) / step
    # A bounded density falls at a rate of one, and its weight is kept by rounding to the bound.
    weights = jnp.where(rate < 0.9, jnp.exp(outer) / jnp.maximum(rate, 1e-9), 0)
    return jnp.max(jnp.sum(weights, axis=0))
