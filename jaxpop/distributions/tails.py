"""The log chance of a tail or an interval, however small. NumPyro's `cdf` rounds it to 0 or 1."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import erf, log_ndtr
from numpyro.distributions.transforms import AbsTransform

from jaxpop.core.errors import JaxpopError
from jaxpop.distributions.arguments import collapse
from jaxpop.distributions.families import either, family_log_prob, only_where
from jaxpop.distributions.incomplete import (
    Tails,
    beta_tails,
    both_tails,
    gamma_tails,
    log_complement,
)
from jaxpop.distributions.introspection import (
    BINOMIALS,
    RESHAPED,
    TRUNCATED,
    bounds,
    certain,
    gate_log_chances,
    is_discrete,
    is_mixture,
    is_random,
    is_transformed,
    last_transform,
    log_chance,
    log_sum,
    name_of,
    over_parts,
    stacked,
)

LogProb = Callable[[Any, jax.Array], jax.Array]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def log_tails(law: Any, x: jax.Array) -> Tails:
    """Return log P(X <= x) and log P(X > x)."""
    if not is_random(law):
        return _step(x >= certain(law))
    if isinstance(law, RESHAPED):
        return log_tails(law.base_dist, x)
    if hasattr(law, "log_tails"):
        return law.log_tails(x)
    if is_mixture(law):
        lower = over_parts(law, lambda part, x: log_tails(part, x)[0], x)
        return log_sum(lower), log_sum(over_parts(law, lambda part, x: log_tails(part, x)[1], x))
    low, high = bounds(law)
    if is_discrete(law) and not is_transformed(law):
        x = jnp.floor(x)
        below = x < low
    else:
        below = x < low if is_discrete(law) is not False else x <= low
    collapsed, point = collapse(law)
    settled = below | (x >= high) | collapsed
    reached = jnp.where(collapsed, x >= point, ~below)
    if not _has_vector_arguments(law):
        law = only_where(~settled, law)
    lower, upper = _tails_inside(law, only_where(~settled, x))
    sure_lower, sure_upper = _step(reached)
    return jnp.where(settled, sure_lower, lower), jnp.where(settled, sure_upper, upper)


def _has_vector_arguments(law: Any) -> bool:
    return any(jnp.ndim(leaf) > len(law.batch_shape) for leaf in jax.tree.leaves(law))


def _step(reached: jax.Array) -> Tails:
    return jnp.where(reached, 0.0, -jnp.inf), jnp.where(reached, -jnp.inf, 0.0)


def log_between(
    law: Any, low: Any, high: Any, origin: Any = 0.0, log_prob: LogProb = family_log_prob
) -> jax.Array:
    """Return log P(origin + low < X <= origin + high), for a law that is not discrete.

    An `origin` keeps the width of an interval exact where its ends would round together.
    """
    if isinstance(law, RESHAPED):
        return log_between(law.base_dist, low, high, origin, log_prob)
    if is_mixture(law):
        of_part = functools.partial(log_between, log_prob=log_prob)
        return log_sum(over_parts(law, of_part, low, high, origin))
    shape = jnp.broadcast_shapes(
        law.shape() if is_random(law) else (), *map(jnp.shape, (low, high, origin))
    )
    ends = jnp.stack([jnp.broadcast_to(origin + end, shape) for end in (low, high)])
    (below_start, below_end), (above_start, above_end) = log_tails(law, certain(ends))
    from_below = below_end < above_start
    whole = jnp.where(from_below, below_end, above_start)
    outside = jnp.where(from_below, below_start, above_end)
    empty = jnp.isneginf(whole)
    log_share_outside = jnp.where(empty, -jnp.inf, outside - jnp.where(empty, 0, whole))
    by_tails = whole + log_complement(log_share_outside)
    if is_discrete(law) is not False:
        return by_tails

    # Two tails that nearly agree have no digits left for their difference. The density then
    # hardly changes over the interval, so it is integrated instead.
    narrow = log_share_outside > -(float(jnp.finfo(whole.dtype).eps) ** 0.125)
    least, most = bounds(law)
    start = jnp.where(narrow, jnp.maximum(low, least - origin), 0)
    half = (jnp.where(narrow, jnp.minimum(high, most - origin), 1) - start) / 2
    nodes = certain(_NODES).reshape(-1, *[1] * narrow.ndim)
    if not _has_vector_arguments(law):
        law = only_where(narrow, law)
    heights = jnp.moveaxis(log_prob(law, origin + (start + half * (1 + nodes))), 0, -1)
    by_density = log_sum(heights + certain(np.log(_WEIGHTS))) + log_chance(jnp.maximum(half, 0))
    return jnp.where(narrow, by_density, by_tails)


def log_mass_kept(truncated: Any) -> jax.Array:
    """Return the log of the share of its base law that a truncated law keeps."""
    base = truncated.base_dist
    if not hasattr(truncated, "high"):
        return log_tails(base, certain(truncated.low))[1]
    if not hasattr(truncated, "low"):
        return log_tails(base, certain(truncated.high))[0]
    return log_between(base, certain(truncated.low), certain(truncated.high))


def _tails_inside(law: Any, x: jax.Array) -> Tails:
    if isinstance(law, TRUNCATED):
        low, high = map(certain, bounds(law))
        kept = log_mass_kept(law)
        return log_between(law.base_dist, low, x) - kept, log_between(law.base_dist, x, high) - kept
    if isinstance(law, dist.HurdleProbs):  # of counts, since the other kind is a mixture
        upper = log_tails(law.base_dist, x)[1] - log_tails(law.base_dist, jnp.zeros_like(x))[1]
        return both_tails(gate_log_chances(law)[1] + upper, jnp.array(False))
    if is_transformed(law):
        return _transformed(*last_transform(law), x)
    return _count_tails(law, x) if is_discrete(law) else _family_tails(law, x)


def _transformed(inner: Any, transform: Any, x: jax.Array) -> Tails:
    if isinstance(transform, AbsTransform):
        upper = log_sum(stacked(log_tails(inner, -x)[0], log_tails(inner, x)[1]))
        return both_tails(upper, jnp.array(False))
    source = transform.inv(x)
    rising = transform.sign > 0
    if is_discrete(inner):  # the count at the very end of a falling map belongs to the other tail
        nearest = jnp.round(source)
        source = jnp.where(transform(nearest) == x, nearest - jnp.where(rising, 0, 0.5), source)
    lower, upper = log_tails(inner, source)
    return jnp.where(rising, lower, upper), jnp.where(rising, upper, lower)


def _count_tails(law: Any, k: jax.Array) -> Tails:
    """Return both tails of a law of counts.

    A count is above k when the wait for its next event, a Gamma or a Beta, is short enough.
    """

    def unless_empty(empty: jax.Array, tails: Callable[..., Tails], *arguments: Any) -> Tails:
        above, not_above = tails(*only_where(~empty, arguments))
        return jnp.where(empty, 0, not_above), jnp.where(empty, -jnp.inf, above)

    if type(law) is dist.Poisson:
        return unless_empty(certain(law.rate) == 0, gamma_tails, k + 1, certain(law.rate))
    if isinstance(law, dist.GammaPoisson):
        size, rate = certain(law.concentration), certain(law.rate)
        chances = 1 / (1 + rate), 1 / (1 + 1 / rate)
        return unless_empty(size / rate == 0, beta_tails, k + 1, size, *chances)
    if type(law) in BINOMIALS:
        p = certain(law.probs)
        q = jax.nn.sigmoid(-certain(law.logits)) if type(law) is dist.BinomialLogits else 1 - p
        return unless_empty(p == 0, beta_tails, k + 1, law.total_count - k, p, q)
    if isinstance(law, dist.GeometricProbs | dist.GeometricLogits):
        return both_tails((k + 1) * jnp.log1p(-law.probs), jnp.array(False))
    return _from_cdf(law, k)


def _family_tails(law: Any, x: jax.Array) -> Tails:
    kind = type(law)
    if kind in (dist.Gamma, dist.Chi2):
        return gamma_tails(certain(law.concentration), law.rate * x)
    if kind in (dist.Beta, dist.BetaProportion):
        return beta_tails(certain(law.concentration1), certain(law.concentration0), x, 1 - x)
    if kind in _SYMMETRIC:
        z = (x - law.loc) / law.scale
        return both_tails(_SYMMETRIC[kind](law, jnp.where(z < 0, -z, z)), z < 0)
    if kind in _LOG_HAZARDS:
        return _from_log_hazard(_LOG_HAZARDS[kind](law, x))
    if kind is dist.Gumbel:
        return _from_log_hazard((law.loc - x) / law.scale)[::-1]
    if kind is dist.Dagum:
        odds = jax.nn.softplus(law.sharpness * jnp.log(law.scale / x))
        return _from_log_hazard(jnp.log(law.concentration * odds))[::-1]
    if kind is dist.HalfNormal:
        return _half_normal(x / law.scale)
    if kind is dist.Levy:
        return _half_normal(jnp.sqrt(law.scale / (x - law.loc)))[::-1]
    if kind is dist.HalfCauchy:
        lower, upper = jnp.arctan2(x, law.scale), jnp.arctan2(law.scale, x)
        return jnp.log(lower * (2 / math.pi)), jnp.log(upper * (2 / math.pi))
    if kind is dist.AsymmetricLaplaceQuantile:
        return _family_tails(law._ald, x)
    if kind is dist.AsymmetricLaplace:
        gap, left, right = x - law.loc, law.left_scale, law.right_scale
        scale = jnp.where(gap < 0, left, right)
        distance = jnp.where(gap < 0, -gap, gap) / scale
        return both_tails(jnp.log(scale / (left + right)) - distance, gap < 0)
    return _from_cdf(law, x)


def _student_tail(law: Any, z: jax.Array) -> jax.Array:
    def away_from_centre(df: jax.Array, z: jax.Array) -> jax.Array:
        half = jnp.full_like(z, 0.5)
        return beta_tails(df / 2, half, df / (df + z**2), z**2 / (df + z**2))[0] - math.log(2)

    def at_centre(df: jax.Array, z: jax.Array) -> jax.Array:
        peak = jnp.exp(family_log_prob(dist.StudentT(df, validate_args=False), jnp.zeros_like(z)))
        return jnp.log(0.5 - peak * z)

    return either(z < 1e-4, at_centre, away_from_centre, certain(law.df), z)


#: For each symmetric family, the log of its tail beyond `z` scales from the centre.
_SYMMETRIC: dict[type, LogProb] = {
    dist.Normal: lambda _, z: log_ndtr(-z),
    dist.Logistic: lambda _, z: jax.nn.log_sigmoid(-z),
    dist.Laplace: lambda _, z: -z - math.log(2),
    dist.Cauchy: lambda _, z: jnp.log(jnp.arctan2(1.0, z) / math.pi),
    dist.StudentT: _student_tail,
    dist.SoftLaplace: lambda _, z: (
        jnp.log(jnp.arctan(jnp.exp(-jnp.minimum(z, 20))) * (2 / math.pi)) - jnp.maximum(z - 20, 0)
    ),
}

#: For each family whose upper tail is exp(-H), the log of H.
_LOG_HAZARDS: dict[type, LogProb] = {
    dist.Exponential: lambda d, x: jnp.log(d.rate * x),
    dist.Weibull: lambda d, x: d.concentration * jnp.log(x / d.scale),
    dist.Gompertz: lambda d, x: jnp.log(d.concentration * jnp.expm1(d.rate * x)),
    dist.Kumaraswamy: lambda d, x: jnp.log(-d.concentration0 * jnp.log1p(-(x**d.concentration1))),
    dist.LowerTruncatedPowerLaw: lambda d, x: jnp.log(-(1 + d.alpha) * jnp.log(x / d.low)),
}


def _from_log_hazard(log_hazard: jax.Array) -> Tails:
    tiny = log_hazard < -40  # the lower tail is then the hazard itself, which may underflow
    upper = -jnp.exp(log_hazard)
    return jnp.where(tiny, log_hazard, log_complement(jnp.where(tiny, -1, upper))), upper


def _half_normal(z: jax.Array) -> Tails:
    return jnp.log(erf(z / math.sqrt(2))), math.log(2) + log_ndtr(-z)


def _from_cdf(law: Any, x: jax.Array) -> Tails:
    try:
        chance = jnp.clip(certain(law.cdf(x)), 0, 1)
    except NotImplementedError:
        raise JaxpopError(
            f"{name_of(law)} has no cdf, so it cannot be rounded or censored. Use a family that "
            "has one, such as Normal, LogNormal or Gamma, or for counts Poisson, Binomial or "
            "NegativeBinomial2."
        ) from None
    return log_chance(chance), log_chance(1 - chance)
