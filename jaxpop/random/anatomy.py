"""What a NumPyro distribution is made of, seen through its wrappers.

NumPyro's own `support` and `is_discrete` describe only the outermost layer, and are often wrong
for the whole: a shifted Poisson claims the real line, and a censored one claims a density.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform, ExpTransform

from jaxpop.base.devices import float_type

RESHAPED = (dist.ExpandedDistribution, dist.Independent)
MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
CENSORED = (dist.LeftCensoredDistribution, dist.RightCensoredDistribution)
BINOMIALS = (dist.BinomialProbs, dist.BinomialLogits)
CATEGORICALS = (dist.CategoricalProbs, dist.CategoricalLogits)


def is_random(value: Any) -> bool:
    return isinstance(value, dist.Distribution) and not isinstance(value, dist.Delta)


def certain(value: Any) -> jax.Array:
    return jnp.asarray(value.v if isinstance(value, dist.Delta) else value, float_type())


def inner_laws(law: Any) -> list[Any]:
    """The distributions that this one wraps or mixes."""
    if isinstance(law, dist.MixtureGeneral):
        return list(law.component_distributions)
    if isinstance(law, dist.MixtureSameFamily):
        return [law.component_distribution]
    return [law.base_dist] if hasattr(law, "base_dist") else []


def name_of(law: Any) -> str:
    """For a message, as in 'FoldedDistribution(StudentT)'."""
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
    """Whether a law scores a mass (True) or a density (False). None if it mixes them, or may.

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
        return bool(law.is_discrete)
    except (AssertionError, NotImplementedError):  # a user's own family, with no support given
        return None
