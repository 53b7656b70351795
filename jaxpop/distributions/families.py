"""The log density of each plain family, where NumPyro's is floored, fails or loses its digits."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import i0e, xlog1py, xlogy

from jaxpop.distributions import masses
from jaxpop.distributions.introspection import BINOMIALS, CATEGORICALS, certain, support_of

LARGE_SHAPE = 200.0  # above this, NumPyro's differences of log-gammas are too coarse in float32
#: NumPyro leaves zero out of their support, though a count of zero has a density like any other.
_DENSE_AT_ZERO = (dist.Exponential, dist.Gompertz, dist.HalfCauchy, dist.HalfNormal)


def only_where(used: Any, arguments: Any) -> Any:
    """Return arguments for one branch of a `jnp.where`, so that its NaN derivatives elsewhere are
    lost.
    """

    def guarded(value: Any) -> jax.Array:
        return jnp.where(used, value, jax.lax.stop_gradient(value))

    return jax.tree.map(guarded, arguments)


def either(first: Any, function: Callable, otherwise: Callable, *arguments: Any) -> jax.Array:
    """Evaluate `function(*arguments)` where `first`, and `otherwise(*arguments)` elsewhere."""
    chosen = function(*only_where(first, arguments))
    return jnp.where(first, chosen, otherwise(*only_where(jnp.logical_not(first), arguments)))


def family_log_prob(law: Any, value: jax.Array) -> jax.Array:
    """Return, for each value, its log mass or density: -inf outside the support."""
    if type(law) is dist.Poisson:
        return masses.poisson_log_mass(value, certain(law.rate))
    if type(law) is dist.BinomialProbs:
        return masses.binomial_log_mass(value, certain(law.total_count), certain(law.probs))
    if isinstance(law, dist.GammaPoisson):
        size = certain(law.concentration)
        # A size of zero, as when it is proportional to an extinct population, leaves no count.
        mean, size = size / law.rate, jnp.where(size == 0, 1, size)
        return either(size == jnp.inf, _poisson_limit, _negative_binomial, value, mean, size)
    if type(law) in (*BINOMIALS, dist.BernoulliProbs, dist.BernoulliLogits):
        return _binomial(law, value)
    if type(law) is dist.BetaBinomial:
        shapes = certain(law.concentration1), certain(law.concentration0)
        return masses.beta_binomial_log_mass(value, certain(law.total_count), *shapes)
    if type(law) is dist.BetaNegativeBinomial:
        shapes = certain(law.concentration1), certain(law.concentration0)
        return masses.beta_negative_binomial_log_mass(value, certain(law.n), *shapes)
    if type(law) in (dist.MultinomialProbs, dist.MultinomialLogits):
        return _multinomial(law, value)
    if (support := support_of(law)) is None:
        return law.log_prob(value)
    if type(law) in _DENSE_AT_ZERO:
        return jnp.where(value >= 0, law.log_prob(jnp.maximum(value, _tiny(value))), -jnp.inf)
    inside = support(value)
    if not law.event_shape:
        inside &= jnp.isfinite(value)
        value = jnp.where(inside, value, jax.lax.stop_gradient(point_inside(law, value)))
    return jnp.where(inside, _log_prob_inside(law, value), -jnp.inf)


def _tiny(value: jax.Array) -> Any:
    return jnp.finfo(value.dtype).tiny


def point_inside(law: Any, otherwise: jax.Array) -> jax.Array:
    """Return a harmless stand-in for a value outside the support."""
    try:
        return certain(support_of(law).feasible_like(jnp.zeros(law.shape())))
    except NotImplementedError:
        return otherwise


def _poisson_limit(count: jax.Array, mean: jax.Array, _: jax.Array) -> jax.Array:
    return masses.poisson_log_mass(count, mean)


def _negative_binomial(count: jax.Array, mean: jax.Array, size: jax.Array) -> jax.Array:
    return masses.negative_binomial_log_mass(count, mean, size)


def _binomial(law: Any, count: jax.Array) -> jax.Array:
    n = certain(getattr(law, "total_count", 1))
    if "logits" not in law.arg_constraints:
        return masses.binomial_log_mass(count, n, certain(law.probs))
    # The rarer outcome is the one counted, since its chance keeps its digits.
    logits = certain(law.logits)
    flip = (logits > 0) & (n == jnp.floor(n))
    chance = jax.nn.sigmoid(jnp.where(flip, -logits, logits))
    return masses.binomial_log_mass(jnp.where(flip, n - count, count), n, chance)


def _multinomial(law: Any, counts: jax.Array) -> jax.Array:
    """Score it as Poisson counts given their total, which keeps its digits and allows an empty
    class.
    """
    n = certain(law.total_count)
    counts, means = jnp.broadcast_arrays(counts, n[..., None] * certain(law.probs))
    score = masses.poisson_log_mass(counts, means).sum(axis=-1) - masses.poisson_log_mass(n, n)
    return jnp.where(counts.sum(axis=-1) == n, score, -jnp.inf)


def _log_prob_inside(law: Any, value: jax.Array) -> jax.Array:
    kind = type(law)
    if kind is dist.OrderedLogistic:
        return _ordered_logistic(law, value)
    if kind in CATEGORICALS:
        return law.log_prob(value.astype(jnp.int32))
    if kind is dist.GeometricProbs:
        return jnp.log(law.probs) + xlog1py(value, -certain(law.probs))
    if kind is dist.GeometricLogits:
        failures = jnp.where(value == 0, 0, value * jax.nn.log_sigmoid(-law.logits))
        return jax.nn.log_sigmoid(law.logits) + failures
    if kind in (dist.Gamma, dist.Chi2):
        return _large_or_plain(law.concentration > LARGE_SHAPE, _gamma, law, value)
    if kind in (dist.Beta, dist.BetaProportion):
        large = (law.concentration1 + law.concentration0 > LARGE_SHAPE) & (value % 1 != 0)
        shapes = certain(law.concentration1), certain(law.concentration0)
        return either(large, _beta, lambda a, b, x: dist.Beta(a, b).log_prob(x), *shapes, value)
    if kind is dist.Kumaraswamy:
        a, b = certain(law.concentration1), certain(law.concentration0)
        return jnp.log(a * b) + xlogy(a - 1, value) + xlogy(b - 1, -jnp.expm1(a * jnp.log(value)))
    if kind is dist.VonMises:
        fall = 2 * law.concentration * jnp.sin((value - law.loc) / 2) ** 2
        return -fall - jnp.log(2 * jnp.pi * i0e(certain(law.concentration)))
    if kind is dist.StudentT:
        return _large_or_plain(law.df > LARGE_SHAPE, _student, law, value)
    return law.log_prob(value)


def _large_or_plain(large: Any, exact: Callable, law: Any, value: jax.Array) -> jax.Array:
    if large is False:  # a constant shape, so there is no need to work out both
        return law.log_prob(value)
    return either(large, exact, lambda law, value: law.log_prob(value), law, value)


def _gamma(law: Any, value: jax.Array) -> jax.Array:
    shape, scaled = certain(law.concentration), law.rate * value
    return masses.poisson_core(shape, scaled, shape - scaled) + jnp.log(shape / value)


def _beta(a: jax.Array, b: jax.Array, value: jax.Array) -> jax.Array:
    return masses.beta_core(a, b, value, 1 - value) - jnp.log(value) - jnp.log1p(-value)


def _student(law: Any, value: jax.Array) -> jax.Array:
    df, z = jnp.minimum(certain(law.df), 1e30), (value - law.loc) / law.scale
    constant = 0.5 * jnp.log(2 * jnp.pi) + 1 / (4 * df) - (1 / df) ** 3 / 24
    return -(df + 1) / 2 * jnp.log1p(z**2 / df) - constant - jnp.log(law.scale)


def _ordered_logistic(law: Any, value: jax.Array) -> jax.Array:
    """Score it by a difference of two logistic curves, as a product, which stays exact for a rare
    class.
    """
    cuts = certain(law.cutpoints)
    classes = jnp.arange(cuts.shape[-1])
    ends_at, starts_at = classes == value[..., None], classes + 1 == value[..., None]
    offsets = cuts - certain(law.predictor)[..., None]
    terms = jnp.where(ends_at, jax.nn.log_sigmoid(offsets), 0)
    terms += jnp.where(starts_at, jax.nn.log_sigmoid(-offsets), 0)
    widths = jnp.where(starts_at[..., :-1], jnp.log(-jnp.expm1(-jnp.diff(cuts))), 0)
    return terms.sum(axis=-1) + widths.sum(axis=-1)
