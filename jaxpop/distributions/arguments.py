"""Whether a distribution's arguments are valid, which NumPyro cannot check in compiled code.

An extinct population puts arguments on the edge of their range: a scale of zero, or a rate of
1 / 0. That is not invalid. The law has *collapsed* onto one certain value.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform

from jaxpop.distributions.introspection import (
    MIXTURES,
    TRUNCATED,
    certain,
    inner_laws,
    is_numpyros,
    is_random,
    is_transformed,
    transforms_of,
)

_SUM_TOLERANCE = 1e-4  # NumPyro's 1e-6 would refuse chances that float32 has only rounded


def collapse(law: Any) -> tuple[Any, Any]:
    """Say where a family has collapsed, and onto what. (False, 0.0) if it never can."""
    if isinstance(law, dist.LogNormal):
        return (law.scale == 0) | jnp.isinf(law.loc), jnp.exp(law.loc)
    if isinstance(law, dist.InverseGamma):
        return law.rate == 0, 0.0
    if isinstance(law, dist.Gamma):
        return (law.concentration == 0) | (law.rate == jnp.inf), 0.0
    if isinstance(law, dist.Exponential | dist.Gompertz):
        return law.rate == jnp.inf, 0.0
    if isinstance(law, dist.Beta | dist.BetaBinomial | dist.Kumaraswamy):
        never, always = law.concentration1 == 0, law.concentration0 == 0
        return never != always, jnp.where(always, certain(getattr(law, "total_count", 1)), 0)
    if isinstance(law, dist.BetaNegativeBinomial):
        return (law.n == 0) | (law.concentration1 == 0), 0.0
    if isinstance(law, dist.Uniform | dist.LogUniform | dist.DoublyTruncatedPowerLaw):
        return law.low == law.high, law.low
    if isinstance(law, dist.LowerTruncatedPowerLaw):
        return law.low == 0, 0.0
    if type(law) is dist.TransformedDistribution and is_transformed(law):
        return _scaled_to_nothing(law)
    if isinstance(law, dist.HurdleProbs):  # only the law inside it can collapse
        return False, 0.0
    if isinstance(law, TRUNCATED):
        collapsed, point = collapse(law.base_dist)
        return collapsed, jnp.clip(point, getattr(law, "low", None), getattr(law, "high", None))
    if is_numpyros(law) and "scale" in law.arg_constraints and not law.event_shape:
        centre = getattr(law, "loc", 0.0)
        return (law.scale == 0) | jnp.isinf(centre), centre
    return False, 0.0


def _scaled_to_nothing(transformed: Any) -> tuple[Any, Any]:
    collapsed: Any = False
    point: Any = 0.0
    for transform in transforms_of(transformed):
        point = point if collapsed is False else transform(point)
        if isinstance(transform, AffineTransform) and (flat := transform.scale == 0) is not False:
            collapsed, point = collapsed | flat, jnp.where(flat, certain(transform.loc), point)
    return collapsed, point


def is_valid(law: Any) -> jax.Array:
    """Say, for each member of the batch, whether its arguments are in range,
    or it has collapsed.
    """
    if not is_random(law):
        return ~jnp.isnan(certain(law))
    collapsed, _ = collapse(law)
    valid = jnp.ones(law.batch_shape, bool)
    for name, constraint in _own_constraints(law).items():
        valid &= _within(law, _satisfies(jnp.asarray(getattr(law, name)), constraint, collapsed))
    if {"low", "high"} <= law.arg_constraints.keys():
        valid &= (law.low < law.high) | collapsed | (law.is_discrete & (law.low == law.high))
    if type(law) is dist.TransformedDistribution and is_transformed(law):
        for argument in jax.tree.leaves(law.transforms):
            valid &= ~jnp.isnan(argument).any()
    if isinstance(law, MIXTURES):
        valid &= is_valid(law.mixing_distribution)
    for inner in inner_laws(law):
        inner_valid = is_valid(inner)
        if isinstance(law, dist.MixtureSameFamily):
            inner_valid = inner_valid.all(axis=-1)
        valid &= _within(law, inner_valid) | (collapsed if "rate" in law.arg_constraints else False)
    return valid


def _own_constraints(law: Any) -> dict[str, Any]:
    if isinstance(law, dist.ZeroInflatedProbs | dist.HurdleProbs):
        return {"gate": constraints.unit_interval}  # the others repeat those of the base law
    if isinstance(law, dist.GammaPoisson):  # whichever way it was written
        return {"concentration": constraints.nonnegative, "rate": constraints.positive}
    if isinstance(law, dist.OrderedLogistic):
        return {"probs": constraints.simplex}
    if isinstance(law, dist.BetaProportion):
        return dist.Beta.arg_constraints
    if isinstance(law, dist.GeometricProbs):
        return {"probs": constraints.interval(jnp.finfo(certain(0).dtype).tiny, 1)}
    if isinstance(law, dist.DiscreteUniform):
        most = 2.0 ** (jnp.finfo(certain(0).dtype).bits - 1) * (1 - 2**-20)  # it draws integers
        return dict.fromkeys(["low", "high"], constraints.integer_interval(-most, most))
    given = {name: each for name, each in law.arg_constraints.items() if name in vars(law)}
    if "total_count" in given:  # a state that equations move is scored though it is not whole
        given["total_count"] = constraints.nonnegative
    return {name: each for name, each in given.items() if vars(law)[name] is not None}


def _satisfies(value: jax.Array, constraint: Any, collapsed: Any) -> jax.Array:
    if constraint is constraints.simplex:
        return (value >= 0).all(axis=-1) & (jnp.abs(value.sum(axis=-1) - 1) < _SUM_TOLERANCE)
    if constraint is constraints.real_vector:
        return ~jnp.isnan(value).any(axis=-1)
    if constraint is constraints.real or constraints.is_dependent(constraint):
        return ~jnp.isnan(value)  # an infinite logit is the log of an empty population
    if constraint.event_dim == 0:
        return constraint(value) | ((value == 0) & collapsed)
    return constraint(value)


def _within(law: Any, valid: jax.Array) -> jax.Array:
    """Reduce any axes that lie within one draw."""
    return jnp.all(valid, axis=tuple(range(len(law.batch_shape), jnp.ndim(valid))))
