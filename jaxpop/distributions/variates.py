"""Drawing from any NumPyro distribution, without ever hanging.

At extreme arguments NumPyro's samplers of counts, of truncated laws and of those made of Gammas
spin for ever, overflow or lose their digits. These have samplers of this package's own, and a
wrapper around one is drawn part by part. The other families are left to NumPyro.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxpop.core.elements import Shape
from jaxpop.core.errors import JaxpopError
from jaxpop.distributions.arguments import collapse, is_valid
from jaxpop.distributions.densities import LEAST_LOG_MASS_KEPT
from jaxpop.distributions.families import only_where
from jaxpop.distributions.introspection import (
    BINOMIALS,
    CENSORED,
    MIXTURES,
    TRUNCATED,
    certain,
    inner_laws,
    is_discrete,
    is_numpyros,
    is_random,
    name_of,
    split_affine,
    stacked,
    with_floats,
)
from jaxpop.distributions.restricted import above_zero, within_limits
from jaxpop.distributions.tails import log_mass_kept
from jaxpop.random import samplers
from jaxpop.random.streams import Stream

_BETA_MIXED = (dist.BetaBinomial, dist.BetaNegativeBinomial)
_COUNTS = (dist.Poisson, dist.GammaPoisson, *BINOMIALS, *_BETA_MIXED)


def draw(stream: Stream, law: Any) -> jax.Array:
    """Make one draw for one path. Invalid arguments give NaN."""
    return _draw(stream, with_floats(law), law.batch_shape) if is_random(law) else certain(law)


def _draw(stream: Stream, law: Any, shape: Shape) -> jax.Array:
    """Make independent draws, with the batch widened to `shape`."""
    if not is_random(law):
        return jnp.broadcast_to(certain(law), shape + getattr(law, "event_shape", ()))
    base, shift, scale = split_affine(law)
    if base is not law and base.shape() == law.shape():
        return shift + scale * _draw(stream, base, shape)
    if (value := _common_family(stream, law, shape)) is not None:
        return value
    require_drawable(law)
    valid = is_valid(law)
    value = _by_parts(stream, law, shape) if _needs_care(law) else _by_numpyro(stream, law, shape)
    collapsed, point = collapse(law)
    value = value if collapsed is False else jnp.where(collapsed, point, value)
    return jnp.where(valid.reshape(valid.shape + (1,) * law.event_dim), value, jnp.nan)


def _by_numpyro(stream: Stream, law: Any, shape: Shape) -> jax.Array:
    return certain(law.expand(shape).sample(stream.to_key()))


def require_drawable(law: Any) -> None:
    if isinstance(law, dist.IntervalCensoredDistribution):
        raise JaxpopError(
            "IntervalCensoredDistribution scores a pair of limits, but a value here is one number. "
            "Use LeftCensoredDistribution or RightCensoredDistribution, or jp.Rounded."
        )
    if isinstance(law, dist.ImproperUniform | dist.Unit):
        raise JaxpopError(
            f"{name_of(law)} has no draws. Use a proper distribution, such as a wide Normal."
        )
    if isinstance(law, dist.TruncatedPolyaGamma):
        raise JaxpopError(
            "NumPyro's TruncatedPolyaGamma is approximate, and its draws do not follow its "
            "density. Use Gamma(1.5, 6), which has its mean and variance."
        )
    for inner in inner_laws(law):
        require_drawable(inner)


@jax.custom_jvp
def _differentiable_gamma(shape: jax.Array, value: jax.Array) -> jax.Array:
    return value


@_differentiable_gamma.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    # Differentiating the accepted proposal would ignore how acceptance depends on the shape.
    shape, value = primals
    # A draw that underflowed to zero stays there, and its formula would give NaN.
    slope = jnp.where(value > 0, jax.lax.random_gamma_grad(shape, value), 0)
    return value, slope * tangents[0]


def _gamma(lanes: Stream, shape: jax.Array) -> jax.Array:
    return _differentiable_gamma(shape, samplers.gamma(lanes, jax.lax.stop_gradient(shape)))


def log_gamma(lanes: Stream, shape: Any) -> jax.Array:
    """Return the log of a Gamma draw at unit rate.

    At a small shape the draw itself would underflow.
    """
    shape = jnp.broadcast_to(certain(shape), lanes.key0.shape)
    small = shape < 1
    boost = jnp.where(small, jnp.log(lanes.uniforms()[0]) / shape, 0)
    return jnp.log(_gamma(lanes, shape + small)) + boost


def _logit_beta(lanes: Stream, law: Any) -> jax.Array:
    """Return the log odds of a draw from the Beta with this law's two concentrations."""
    shapes = stacked(law.concentration1, law.concentration0, jnp.zeros(lanes.key0.shape))[..., :2]
    pairs = Stream(*map(stacked, lanes.fold(0), lanes.fold(1)))
    logs = log_gamma(pairs, shapes)
    return logs[..., 0] - logs[..., 1]


def _common_family(stream: Stream, law: Any, shape: Shape) -> jax.Array | None:
    def full(value: Any) -> jax.Array:
        return jnp.broadcast_to(certain(value), shape)

    lanes, kind = stream.split(shape), type(law)
    if kind in (dist.Normal, dist.LogNormal):
        value = law.loc + jnp.where(law.scale >= 0, law.scale, jnp.nan) * lanes.normal()
        return jnp.exp(value) if kind is dist.LogNormal else value
    if kind is dist.Poisson:
        return samplers.for_one_path(samplers.poisson, lanes, full(law.rate))
    if kind in BINOMIALS:
        return samplers.for_one_path(
            samplers.binomial, lanes, full(law.total_count), full(law.probs)
        )
    if kind in (dist.Gamma, dist.Chi2):
        return _gamma(lanes, full(law.concentration)) / jnp.where(law.rate > 0, law.rate, jnp.nan)
    if isinstance(law, dist.GammaPoisson):
        size = full(law.concentration)
        mean = size / jnp.where(law.rate > 0, law.rate, jnp.nan)
        return samplers.negative_binomial(lanes, mean, jnp.where(size == 0, 1, size))
    if kind in (dist.MultinomialProbs, dist.MultinomialLogits):
        shares = jnp.broadcast_to(certain(law.probs), shape + law.event_shape)
        value = samplers.multinomial(lanes, full(law.total_count), shares)
        return jnp.where(jnp.broadcast_to(is_valid(law), shape)[..., None], value, jnp.nan)
    if kind is dist.DirichletMultinomial:
        sizes = jnp.broadcast_to(certain(law.concentration), shape + law.event_shape)
        shares = jax.nn.softmax(log_gamma(stream.fold(2**20).split(sizes.shape), sizes))
        return samplers.multinomial(lanes, full(law.total_count), shares)
    return None


def _needs_care(law: Any) -> bool:
    """Say whether NumPyro's sampler can fail for this law, or for one inside it."""
    if not is_numpyros(law):
        return False
    if isinstance(law, dist.HurdleProbs) and is_discrete(law.base_dist):
        return True  # NumPyro redraws until the count is not zero, however long that takes
    if isinstance(law, (*_COUNTS, *TRUNCATED, dist.Gamma, dist.Beta, dist.VonMises)):
        return True
    return any(map(_needs_care, inner_laws(law)))


def _by_parts(stream: Stream, law: Any, shape: Shape) -> jax.Array:
    first, second = stream.fold(0), stream.fold(1)

    def part(stream: Stream, inner: Any, shape: Shape = shape) -> jax.Array:
        return _draw(stream, inner, shape)

    if isinstance(law, TRUNCATED):
        return _truncated(stream, law, shape)
    if isinstance(law, dist.Beta):
        return jax.scipy.special.expit(_logit_beta(stream.split(shape), law))
    if isinstance(law, dist.VonMises):
        return _von_mises(stream, law, shape)
    if isinstance(law, _BETA_MIXED):
        return _beta_mixed(second.split(shape), law, _logit_beta(first.split(shape), law))
    if isinstance(law, dist.ZeroInflatedProbs | dist.HurdleProbs):
        if isinstance(law, dist.HurdleProbs) and is_discrete(law.base_dist):
            value = above_zero(second, law.base_dist, shape, part)
        else:
            value = part(second, law.base_dist)
        return jnp.where(first.split(shape).uniforms()[0] < law.gate, 0, value)
    if isinstance(law, MIXTURES):
        if isinstance(law, dist.MixtureSameFamily):
            values = part(second, law.component_distribution, (*shape, law.mixture_size))
        else:
            columns = [part(second.fold(k), each) for k, each in enumerate(inner_laws(law))]
            values = jnp.stack(columns, axis=len(shape))
        chosen = part(first, law.mixing_distribution)[..., None] == jnp.arange(law.mixture_size)
        chosen = chosen.reshape(chosen.shape + (1,) * law.event_dim)
        return jnp.sum(jnp.where(chosen, values, 0), axis=len(shape))
    if isinstance(law, dist.Independent):
        return part(stream, law.base_dist, shape + law.event_shape[: law.reinterpreted_batch_ndims])
    if isinstance(law, (dist.ExpandedDistribution, dist.MaskedDistribution, *CENSORED)):
        return part(stream, law.base_dist)
    if isinstance(law, dist.TransformedDistribution):
        value = part(stream, law.base_dist)
        for transform in law.transforms:
            value = transform(value)
        return value
    return _by_numpyro(stream, law, shape)


def _truncated(stream: Stream, law: Any, shape: Shape) -> jax.Array:
    """Draw from a truncated law by NumPyro's quantiles where they keep their digits, and otherwise
    by a slower search.
    """
    lanes = stream.fold(0).split(shape)
    # A Student's quantiles need another package, and NumPyro finds a Gamma's by a search too.
    if isinstance(law.base_dist, dist.StudentT | dist.Gamma):
        return within_limits(lanes, law, jnp.array(True))
    routine = jnp.all(log_mass_kept(law) > LEAST_LOG_MASS_KEPT)
    theirs = _by_numpyro(stream, only_where(routine, law), shape)
    return jnp.where(routine, theirs, within_limits(lanes, only_where(~routine, law), ~routine))


def _von_mises(stream: Stream, law: Any, shape: Shape) -> jax.Array:
    """Draw from a von Mises law.

    NumPyro's arc cosine cannot tell small angles apart. A law that narrow is a Normal.
    """
    concentration = certain(law.concentration)
    narrow = concentration > jnp.finfo(concentration.dtype).eps ** -0.5
    angle = law.loc + stream.fold(0).split(shape).normal() / jnp.sqrt(concentration - 0.5)
    angle -= 2 * jnp.pi * jnp.round(angle / (2 * jnp.pi))
    return jnp.where(narrow, angle, _by_numpyro(stream, law, shape))


def _beta_mixed(lanes: Stream, law: Any, log_odds: jax.Array) -> jax.Array:
    if isinstance(law, dist.BetaNegativeBinomial):
        size = jnp.broadcast_to(certain(law.n), log_odds.shape)
        return samplers.negative_binomial(lanes, size * jnp.exp(log_odds), jnp.where(size, size, 1))
    n = jnp.broadcast_to(certain(law.total_count), log_odds.shape)
    rarer = samplers.binomial(lanes, n, jax.nn.sigmoid(-jnp.abs(log_odds)))
    return jnp.where(log_odds > 0, n - rarer, rarer)
