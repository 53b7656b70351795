"""What a NumPyro distribution is made of, seen through its wrappers.

NumPyro's own `support` and `is_discrete` describe only the outermost layer, and are often wrong
for the whole: a shifted Poisson claims the real line, and a censored one claims a density.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import (
    AbsTransform,
    AffineTransform,
    ComposeTransform,
    ExpTransform,
    SigmoidTransform,
    Transform,
)

from jaxpop.core.devices import float_type

RESHAPED = (dist.ExpandedDistribution, dist.Independent)
MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
CENSORED = (dist.LeftCensoredDistribution, dist.RightCensoredDistribution)
BERNOULLIS = (dist.BernoulliProbs, dist.BernoulliLogits)
BINOMIALS = (dist.BinomialProbs, dist.BinomialLogits)
MULTINOMIALS = (dist.MultinomialProbs, dist.MultinomialLogits)
TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
    dist.LeftTruncatedGamma,
    dist.RightTruncatedGamma,
    dist.TwoSidedTruncatedGamma,
)
CATEGORICALS = (dist.CategoricalProbs, dist.CategoricalLogits)


def is_random(value: Any) -> bool:
    return isinstance(value, dist.Distribution) and not isinstance(value, dist.Delta)


def certain(value: Any) -> jax.Array:
    return jnp.asarray(value.v if isinstance(value, dist.Delta) else value, float_type())


def is_numpyros(value: Any) -> bool:
    """Say whether NumPyro wrote this law or transform, as against a user."""
    return type(value).__module__.startswith("numpyro.")


def with_floats(law: Any) -> Any:
    """Return the same law without the Python integers that are too large for JAX's 32 bits."""

    def is_large(leaf: Any) -> bool:
        return isinstance(leaf, int | np.integer) and abs(int(leaf)) >= 2**31

    if not any(map(is_large, jax.tree.leaves(law))):
        return law
    return jax.tree.map(lambda leaf: float(leaf) if is_large(leaf) else leaf, law)


def lost_fields(law: Any) -> list[str]:
    """Return the attributes of a user's own family that do not survive a passage through JAX."""
    if is_numpyros(law):
        return []
    rebuilt = jax.tree.map(lambda leaf: leaf, law)
    held = [name for name, value in vars(law).items() if value is not None]
    return [name for name in held if getattr(rebuilt, name, None) is None]


def support_of(law: Any) -> Any:
    """Return NumPyro's `support`, which a Levy loses on passing through JAX."""
    return dist.constraints.greater_than(law.loc) if type(law) is dist.Levy else law.support


def opened(law: Any) -> Any:
    """Return the law without a wrapper that only declares independent numbers to be one event."""
    while isinstance(law, dist.Independent):
        law = law.base_dist
    return law


def plain(law: Any) -> Any:
    """Return the law without the wrappers that only change its shape."""
    while isinstance(law, RESHAPED):
        law = law.base_dist
    return law


def layers(law: Any) -> list[Any]:
    """Return this distribution, and all those inside it."""
    return [law, *(each for inner in inner_laws(law) for each in layers(inner))]


def inner_laws(law: Any) -> list[Any]:
    """Return the distributions that this one wraps or mixes."""
    if isinstance(law, dist.MixtureGeneral):
        return list(law.component_distributions)
    if isinstance(law, dist.MixtureSameFamily):
        return [law.component_distribution]
    return [law.base_dist] if hasattr(law, "base_dist") else []


def name_of(law: Any) -> str:
    """Name a law for a message, as in 'FoldedDistribution(StudentT)'."""
    name = type(law).__name__
    is_wrapper = name.endswith(("Distribution", "Probs", "Logits", "Rounded"))
    inner = inner_laws(law) if is_wrapper or isinstance(law, MIXTURES + RESHAPED) else []
    return f"{name}({', '.join(map(name_of, inner))})" if inner else name


def split_affine(law: Any) -> tuple[Any, Any, Any]:
    """Write a distribution as `shift + scale * base`, returning (base, shift, scale)."""
    if type(law) is not dist.TransformedDistribution:
        return law, 0.0, 1.0
    *inner, last = law.transforms
    if not isinstance(last, AffineTransform):
        return law, 0.0, 1.0
    if not inner:
        return law.base_dist, last.loc, last.scale
    chain = [type(law.base_dist), *map(type, inner)]
    if chain == [dist.Normal, ExpTransform]:  # NumPyro flattens a LogNormal so
        return dist.LogNormal(law.base_dist.loc, law.base_dist.scale), last.loc, last.scale
    return law, 0.0, 1.0


def is_discrete(law: Any) -> bool | None:
    """Say whether a law scores a mass (True) or a density (False). None if it mixes them, or may.

    A certain value has a mass of one.
    """
    if not is_random(law):
        return True
    if isinstance(law, dist.HurdleProbs):  # a mass at zero
        return is_discrete(law.base_dist) or None
    if isinstance(law, dist.IntervalCensoredDistribution):
        return is_discrete(law.base_dist) or None
    if isinstance(law, CENSORED):  # a censored value scores the mass of a tail
        if is_discrete(law.base_dist):
            return True
        never = not isinstance(law.censored, jax.core.Tracer) and not np.any(law.censored)
        return is_discrete(law.base_dist) if never else None
    if isinstance(
        law, (*RESHAPED, *MIXTURES, dist.MaskedDistribution, dist.TransformedDistribution)
    ):
        kinds = set(map(is_discrete, inner_laws(law)))
        return kinds.pop() if len(kinds) == 1 else None
    try:
        return bool(support_of(law).is_discrete)
    except (AttributeError, NotImplementedError):  # a user's own family, with no support given
        return None


def as_drawn(law: Any) -> Any:
    """Return the law that draws follow.

    A mask or a censoring flag changes only how a value is scored.
    """
    while isinstance(law, (dist.MaskedDistribution, *CENSORED)):
        law = law.base_dist.expand(law.batch_shape)
    return law


def may_be_partly_seen(law: Any) -> bool:
    """Say whether a value may be censored or masked, and so be no plain draw from this law."""
    return any(isinstance(layer, (dist.MaskedDistribution, *CENSORED)) for layer in layers(law))


def is_transformed(law: Any) -> bool:
    """Say whether this is a base law of single numbers, each passed through some functions."""
    if not isinstance(law, dist.TransformedDistribution) or law.event_shape:
        return False
    scoring = type(law).log_prob
    return scoring in (dist.TransformedDistribution.log_prob, dist.FoldedDistribution.log_prob)


def transforms_of(law: Any) -> list[Transform]:
    """Return a transformed law's functions, in the order in which they act."""

    def opened(transform: Transform) -> list[Transform]:
        if isinstance(transform, ComposeTransform):
            return [inner for part in transform.parts for inner in opened(part)]
        return [transform]

    return [inner for transform in law.transforms for inner in opened(transform)]


def last_transform(law: Any) -> tuple[Any, Transform]:
    """Write a transformed law as `transform(inner)`, returning (inner, transform)."""
    *earlier, last = transforms_of(law)
    return dist.TransformedDistribution(law.base_dist, earlier) if earlier else law.base_dist, last


def is_mixture(law: Any) -> bool:
    """Say whether `over_parts` can open this law."""
    if isinstance(law, dist.HurdleProbs):
        return not is_discrete(law.base_dist)
    return isinstance(law, (*MIXTURES, dist.ZeroInflatedProbs)) and not law.event_shape


def gate_log_chances(law: Any) -> tuple[jax.Array, jax.Array]:
    """Return the log chances that a zero-inflated or hurdle law takes its extra zero,
    and does not.
    """
    if isinstance(law, dist.ZeroInflatedLogits | dist.HurdleLogits):
        return jax.nn.log_sigmoid(law.gate_logits), jax.nn.log_sigmoid(-law.gate_logits)
    return log_chance(certain(law.gate)), log_chance(1 - certain(law.gate))


def log_chance(chance: jax.Array) -> jax.Array:
    """Return a log whose derivative at zero is zero,
    so that an impossible part spoils no gradient.
    """
    return jnp.where(chance == 0, -jnp.inf, jnp.log(jnp.where(chance == 0, 1, chance)))


def log_sum(terms: jax.Array) -> jax.Array:
    """Return `logsumexp` over the last axis, with a zero derivative where every term is -inf."""
    empty = jnp.all(jnp.isneginf(terms), axis=-1)
    total = jax.nn.logsumexp(jnp.where(empty[..., None], 0, terms), axis=-1)
    return jnp.where(empty, -jnp.inf, total)


def stacked(*columns: Any) -> jax.Array:
    return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)


def over_parts(law: Any, log_measure: Callable[..., jax.Array], *values: Any) -> jax.Array:
    """Return each part's log weight plus `log_measure(part, *values)`, along a new last axis."""
    if isinstance(law, dist.MixtureSameFamily):
        columns = (jnp.asarray(value)[..., None] for value in values)
        measures = log_measure(law.component_distribution, *columns)
    else:
        parts = inner_laws(law) if isinstance(law, MIXTURES) else [0.0, law.base_dist]
        measures = stacked(*(log_measure(part, *values) for part in parts))
    if isinstance(law, MIXTURES):
        weights = jax.nn.log_softmax(law.mixing_distribution.logits)
    else:
        weights = stacked(*gate_log_chances(law))
    return jnp.where(jnp.isneginf(weights), -jnp.inf, weights + measures)


def _has_own_support(transformed: Any) -> bool:
    """Say whether a transformed family states its range. NumPyro otherwise guesses, too widely."""
    kind = type(transformed)
    inherited = kind.support is dist.TransformedDistribution.support
    return not inherited and kind is not dist.FoldedDistribution


def bounds(law: Any) -> tuple[Any, Any]:
    """Return the ends of the range of a law of single numbers. Either may be infinite."""
    if not is_random(law):
        return certain(law), certain(law)
    if isinstance(law, (*RESHAPED, *CENSORED, dist.MaskedDistribution)):
        return bounds(law.base_dist)
    if isinstance(law, dist.MixtureGeneral):
        lows, highs = zip(*map(bounds, inner_laws(law)), strict=True)
        return stacked(*lows).min(axis=-1), stacked(*highs).max(axis=-1)
    if isinstance(law, dist.MixtureSameFamily):
        components = law.component_distribution
        low, high = (jnp.broadcast_to(end, components.batch_shape) for end in bounds(components))
        return low.min(axis=-1), high.max(axis=-1)
    if isinstance(law, dist.ZeroInflatedProbs | dist.HurdleProbs):
        low, high = bounds(law.base_dist)
        return jnp.minimum(low, 0), jnp.maximum(high, 0)
    if is_transformed(law) and not _has_own_support(law):
        inner, transform = last_transform(law)
        return _image(transform, *map(certain, bounds(inner)))
    support = support_of(law)
    if support is dist.constraints.boolean:
        return 0.0, 1.0
    support = getattr(support, "base_constraint", support)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def _image(transform: Transform, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    if isinstance(transform, AbsTransform):
        return jnp.maximum(jnp.maximum(low, -high), 0), jnp.maximum(-low, high)

    def mapped(end: jax.Array) -> jax.Array:
        # No derivative passes through an end at zero or infinity, where it may be NaN.
        regular = jnp.isfinite(end) & (end != 0)
        limit = jax.lax.stop_gradient(transform(end))
        if isinstance(transform, SigmoidTransform):  # which NumPyro keeps off its limits
            limit = jnp.where(jnp.isinf(end), end > 0, limit)
        if isinstance(transform, AffineTransform):
            regular = jnp.isfinite(end)
        return jnp.where(regular, transform(jnp.where(regular, end, 0.5)), limit)

    first, second = mapped(low), mapped(high)
    return jnp.minimum(first, second), jnp.maximum(first, second)
