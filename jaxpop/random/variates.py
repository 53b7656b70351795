"""Drawing from any NumPyro distribution, without ever hanging.

The commonest families have samplers of this package's own. Others are left to NumPyro at routine
arguments. At extreme ones its samplers spin for ever, overflow or lose their digits, so there a
wrapper is drawn part by part.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxpop.base.errors import JaxpopError
from jaxpop.random import samplers
from jaxpop.random.anatomy import (
    BINOMIALS,
    CENSORED,
    MIXTURES,
    TRUNCATED,
    certain,
    inner_laws,
    is_discrete,
    is_random,
    is_transformed,
    name_of,
    split_affine,
    stacked,
    transforms_of,
)
from jaxpop.random.arguments import collapse, is_valid
from jaxpop.random.densities import LEAST_LOG_MASS_KEPT, log_prob
from jaxpop.random.families import LARGE_SHAPE, only_where
from jaxpop.random.restricted import above_zero, within_limits
from jaxpop.random.streams import Stream
from jaxpop.random.tails import log_mass_kept

Shape = tuple[int, ...]

_BETA_MIXED = (dist.BetaBinomial, dist.BetaNegativeBinomial)
_COUNTS = (dist.Poisson, dist.GammaPoisson, *BINOMIALS, *_BETA_MIXED)
_ROUTINE_COUNT = 1e4  # NumPyro's samplers of counts are exact in float32 up to about here


def draw(stream: Stream, law: Any) -> jax.Array:
    """One draw for one path. Invalid arguments give NaN."""
    return _draw(stream, law, law.batch_shape) if is_random(law) else certain(law)


def _draw(stream: Stream, law: Any, shape: Shape) -> jax.Array:
    """Independent draws, with the batch widened to `shape`."""
    if not is_random(law):
        return jnp.broadcast_to(certain(law), shape + getattr(law, "event_shape", ()))
    base, shift, scale = split_affine(law)
    if base is not law and base.shape() == law.shape():
        return shift + scale * _draw(stream, base, shape)
    if (value := _common_family(stream, law, shape)) is not None:
        return value
    _require_drawable(law)
    valid = is_valid(law)
    routine = _is_routine(law)
    if routine is True:
        value = certain(law.expand(shape).sample(stream.to_key()))
    elif routine is False:
        value = _by_parts(stream, law, shape, jnp.array(True))
    else:
        routine &= valid.all()
        # Every lane runs both samplers, so NumPyro's gets harmless arguments where it is not used.
        tame = jax.tree.map(lambda leaf: jnp.where(routine, leaf, _harmless_like(leaf)), law)
        theirs = certain(tame.expand(shape).sample(stream.to_key()))
        ours = _by_parts(stream, only_where(~routine, law), shape, ~routine)
        value = jnp.where(routine, theirs, ours)
    collapsed, point = collapse(law)
    value = value if collapsed is False else jnp.where(collapsed, point, value)
    return jnp.where(valid.reshape(valid.shape + (1,) * law.event_dim), value, jnp.nan)


def _harmless_like(leaf: Any) -> Any:
    dtype = jnp.result_type(leaf)
    return 0.5 if jnp.issubdtype(dtype, jnp.floating) else jnp.ones((), dtype)


def _require_drawable(law: Any) -> None:
    if isinstance(law, dist.IntervalCensoredDistribution):
        raise JaxpopError(
            "IntervalCensoredDistribution scores a pair of limits, but a value here is one number. "
            "Use LeftCensoredDistribution or RightCensoredDistribution, or jp.Rounded."
        )
    if isinstance(law, dist.ImproperUniform | dist.Unit):
        raise JaxpopError(
            f"{name_of(law)} has no draws. Use a proper distribution, such as a wide Normal."
        )
    for inner in inner_laws(law):
        _require_drawable(inner)


@jax.custom_jvp
def _differentiable_gamma(shape: jax.Array, value: jax.Array) -> jax.Array:
    return value


@_differentiable_gamma.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    # Differentiating the accepted proposal would ignore how acceptance depends on the shape.
    return primals[1], jax.lax.random_gamma_grad(*primals) * tangents[0]


def _common_family(stream: Stream, law: Any, shape: Shape) -> jax.Array | None:
    def full(value: Any) -> jax.Array:
        return jnp.broadcast_to(certain(value), shape)

    lanes, kind = stream.split(shape), type(law)
    if kind in (dist.Normal, dist.LogNormal):
        value = law.loc + jnp.where(law.scale >= 0, law.scale, jnp.nan) * lanes.normal()
        return jnp.exp(value) if kind is dist.LogNormal else value
    if kind is dist.Poisson:
        return samplers.poisson(lanes, full(law.rate))
    if kind in BINOMIALS:
        return samplers.binomial(lanes, full(law.total_count), full(law.probs))
    if kind is dist.Gamma:
        size = full(law.concentration)
        value = _differentiable_gamma(size, samplers.gamma(lanes, jax.lax.stop_gradient(size)))
        return value / jnp.where(law.rate > 0, law.rate, jnp.nan)
    if isinstance(law, dist.GammaPoisson):
        size = full(law.concentration)
        mean = size / jnp.where(law.rate > 0, law.rate, jnp.nan)
        return samplers.negative_binomial(lanes, mean, jnp.where(size == 0, 1, size))
    return None


def _is_routine(law: Any) -> Any:
    """Whether NumPyro's sampler can be trusted: a Python bool if the family alone decides that."""
    if isinstance(law, TRUNCATED):
        if isinstance(law.base_dist, dist.StudentT):  # its quantiles need another package
            return False
        shape = getattr(law.base_dist, "concentration", 1.0)
        moderate = (shape >= 0.5) & (shape <= LARGE_SHAPE)
        return jnp.all(moderate & (log_mass_kept(law) > LEAST_LOG_MASS_KEPT))
    if isinstance(law, (*BINOMIALS, dist.BetaBinomial)):
        if not jnp.issubdtype(jnp.result_type(law.total_count), jnp.integer):  # as a state is not
            return False
        return jnp.all(law.total_count < _ROUTINE_COUNT) & ~jnp.any(collapse(law)[0])
    if isinstance(law, _COUNTS):
        return jnp.all(law.mean + 10 * jnp.sqrt(law.variance) < _ROUTINE_COUNT)
    if not type(law).__module__.startswith("numpyro."):
        return True
    verdicts = [_is_routine(inner) for inner in inner_laws(law)]
    if isinstance(law, dist.HurdleProbs) and is_discrete(law.base_dist):
        # NumPyro redraws until the count is not zero, however long that takes.
        named = isinstance(law.base_dist, dist.Poisson | dist.GammaPoisson)
        verdicts.append(named and jnp.all(log_prob(law.base_dist, jnp.zeros(())) < -0.01))
    if any(verdict is False for verdict in verdicts):
        return False
    depending = [verdict for verdict in verdicts if verdict is not True]
    return jnp.stack(depending).all() if depending else True


def _by_parts(stream: Stream, law: Any, shape: Shape, needed: jax.Array) -> jax.Array:
    """`needed` spares the slow searches in lanes whose result will not be used."""
    first, second = stream.fold(0), stream.fold(1)

    def part(stream: Stream, inner: Any, shape: Shape = shape) -> jax.Array:
        return _draw(stream, inner, shape)

    if isinstance(law, TRUNCATED):
        return within_limits(first.split(shape), law, needed)
    if isinstance(law, _BETA_MIXED):
        return _beta_mixed(first, second.split(shape), law)
    if isinstance(law, dist.ZeroInflatedProbs | dist.HurdleProbs):
        if isinstance(law, dist.HurdleProbs) and is_discrete(law.base_dist):
            value = above_zero(second, law.base_dist, shape, needed, part)
        else:
            value = part(second, law.base_dist)
        return jnp.where(first.split(shape).uniforms()[0] < law.gate, 0, value)
    if isinstance(law, MIXTURES) and not law.event_shape:
        if isinstance(law, dist.MixtureSameFamily):
            values = part(second, law.component_distribution, (*shape, law.mixture_size))
        else:
            values = stacked(
                *(part(second.fold(k), each) for k, each in enumerate(inner_laws(law)))
            )
        chosen = part(first, law.mixing_distribution)[..., None] == jnp.arange(law.mixture_size)
        return jnp.sum(jnp.where(chosen, values, 0), axis=-1)
    if isinstance(law, dist.Independent):
        return part(first, law.base_dist, shape + law.event_shape[: law.reinterpreted_batch_ndims])
    if isinstance(law, (dist.ExpandedDistribution, dist.MaskedDistribution, *CENSORED)):
        return part(first, law.base_dist)
    if is_transformed(law):
        value = part(first, law.base_dist)
        for transform in transforms_of(law):
            value = transform(value)
        return value
    raise JaxpopError(
        f"{name_of(law)} wraps a vector of counts or of truncated numbers, which cannot be drawn "
        "safely. Write the step with jp.Simulator and jp.random instead."
    )


def _beta_mixed(stream: Stream, lanes: Stream, law: Any) -> jax.Array:
    shapes = stacked(certain(law.concentration1), certain(law.concentration0))
    logs = jax.random.loggamma(stream.to_key(), shapes, (*lanes.key0.shape, 2))
    log_odds = logs[..., 0] - logs[..., 1]
    if isinstance(law, dist.BetaNegativeBinomial):
        size = jnp.broadcast_to(certain(law.n), log_odds.shape)
        return samplers.negative_binomial(lanes, size * jnp.exp(log_odds), size)
    n = jnp.broadcast_to(certain(law.total_count), log_odds.shape)
    rarer = samplers.binomial(lanes, n, jax.nn.sigmoid(-jnp.abs(log_odds)))
    return jnp.where(log_odds > 0, n - rarer, rarer)
