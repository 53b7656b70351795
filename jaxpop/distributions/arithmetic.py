"""The arithmetic under which a distribution stays a distribution.

A Normal or a log-normal stays one where it can, since those have the fastest likelihoods.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform, ExpTransform

from jaxpop.distributions.introspection import split_affine


def exponential_of(law: Any) -> dist.Distribution:
    if type(law) is dist.Normal:
        return dist.LogNormal(law.loc, law.scale)
    return dist.TransformedDistribution(law, ExpTransform())


def shifted_and_scaled(law: Any, shift: Any, scale: Any) -> dist.Distribution:
    """Return the law of `shift + scale * value`."""
    if type(law) is dist.Normal:
        return dist.Normal(shift + scale * law.loc, abs(scale) * law.scale)
    base, old_shift, old_scale = split_affine(law)
    if base is not law:
        shift, scale = shift + scale * old_shift, scale * old_scale
    return dist.TransformedDistribution(base, AffineTransform(shift, scale))


def scaled_log_normal(law: Any, scale: Any) -> dist.Distribution:
    """Return the law of a log-normal value times a `scale` that is not negative."""
    logarithm = np.log if isinstance(scale, float) and scale else jnp.log
    return dist.LogNormal(law.loc + logarithm(scale), law.scale)
