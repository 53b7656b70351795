"""What the rest of the package asks of a NumPyro distribution.

Wherever a model may give a distribution it may also give a plain value, which is then certain.
"""

from jaxpop.distributions.densities import log_density
from jaxpop.distributions.introspection import (
    as_drawn,
    certain,
    is_discrete,
    is_random,
    split_affine,
)
from jaxpop.distributions.marks import draw
from jaxpop.distributions.moments import mean_and_variance, moments_or_nan
from jaxpop.distributions.normal_scores import from_normal, unconstrained_spread

__all__ = [
    "as_drawn",
    "certain",
    "draw",
    "from_normal",
    "is_discrete",
    "is_random",
    "log_density",
    "mean_and_variance",
    "moments_or_nan",
    "split_affine",
    "unconstrained_spread",
]
