"""The distributions of a model file, and the arithmetic under which one stays a distribution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist

from jaxpop.core.errors import JaxpopError
from jaxpop.distributions.arithmetic import exponential_of, scaled_log_normal, shifted_and_scaled
from jaxpop.distributions.introspection import certain
from jaxpop.distributions.rounded import Rounded
from jaxpop.random.samplers import euler_chances

_LARGEST_MATRIX = 50
EULER_MULTINOMIAL = "euler_multinomial"
"""Its law also counts those who stay, last. A formula is given only those who leave."""


class Family(NamedTuple):
    make: Callable[..., dist.Distribution]
    arguments: tuple[str, ...]


def _correlated_normal(mean: Any, sds: Any, factor: Any) -> dist.Distribution:
    return dist.MultivariateNormal(mean, scale_tril=jnp.asarray(sds)[:, None] * factor)


def _correlation_factor(size: Any, concentration: Any) -> dist.Distribution:
    if not isinstance(size, float) or size not in range(2, _LARGEST_MATRIX + 1):
        raise JaxpopError(f"the size of LKJCholesky must be a number from 2 to {_LARGEST_MATRIX}.")
    return dist.LKJCholesky(int(size), concentration)


def _truncated_normal(mean: Any, sd: Any, low: Any, high: Any) -> dist.Distribution:
    return dist.TruncatedNormal(mean, sd, low=low, high=high)


def _ways_out(n: Any, rates: Any, dt: Any) -> dist.Distribution:
    return dist.Multinomial(n, euler_chances(jnp.atleast_1d(certain(rates)), certain(dt)))


def _family(make: Callable[..., Any], arguments: str) -> Family:
    return Family(make, tuple(arguments.split(", ")))


FAMILIES = {
    "Normal": _family(dist.Normal, "mean, sd"),
    "LogNormal": _family(dist.LogNormal, "mean of the log, sd of the log"),
    "Gamma": _family(dist.Gamma, "shape, rate"),
    "InverseGamma": _family(dist.InverseGamma, "shape, scale"),
    "Exponential": _family(dist.Exponential, "rate"),
    "HalfNormal": _family(dist.HalfNormal, "scale"),
    "HalfCauchy": _family(dist.HalfCauchy, "scale"),
    "Cauchy": _family(dist.Cauchy, "centre, scale"),
    "StudentT": _family(dist.StudentT, "degrees of freedom, centre, scale"),
    "TruncatedNormal": _family(_truncated_normal, "mean, sd, low, high"),
    "Uniform": _family(dist.Uniform, "low, high"),
    "LogUniform": _family(dist.LogUniform, "low, high"),
    "Beta": _family(dist.Beta, "a, b"),
    "Weibull": _family(dist.Weibull, "scale, shape"),
    "Poisson": _family(dist.Poisson, "mean"),
    "NegativeBinomial": _family(dist.NegativeBinomial2, "mean, size"),
    "NegativeBinomial2": _family(dist.NegativeBinomial2, "mean, size"),
    "Binomial": _family(dist.Binomial, "trials, chance"),
    "Bernoulli": _family(dist.Bernoulli, "chance"),
    "BetaBinomial": _family(dist.BetaBinomial, "a, b, trials"),
    "ZeroInflatedPoisson": _family(dist.ZeroInflatedPoisson, "chance of an extra zero, mean"),
    "DiscreteUniform": _family(dist.DiscreteUniform, "low, high"),
    "Multinomial": _family(dist.Multinomial, "trials, chances"),
    EULER_MULTINOMIAL: _family(_ways_out, "individuals, rates, length of the step"),
    "Dirichlet": _family(dist.Dirichlet, "weights"),
    "MultivariateNormal": _family(dist.MultivariateNormal, "means, covariance"),
    "CorrelatedNormal": _family(_correlated_normal, "means, sds, factor of the correlations"),
    "LKJCholesky": _family(_correlation_factor, "size, concentration"),
}
#: The functions that may be applied to a distribution, and the places in which it may stand.
KEEPS_A_LAW = {"+": (0, 1), "-": (0, 1), "*": (0, 1), "/": (0,), "exp": (0,), "round": (0,)}


def is_law(value: Any) -> bool:
    return isinstance(value, dist.Distribution)


def transformed(function: str, *values: Any) -> dist.Distribution:
    """Apply a function that keeps a law to one distribution, and perhaps one plain value."""
    law = next(filter(is_law, values))
    if function == "round":
        return Rounded(law)
    if function == "max":  # of a rounded law and a whole number
        return Rounded(law.base_dist, low=int(values[values[0] is law]))
    if function == "exp":
        return exponential_of(law)
    other = values[values[0] is law]
    if function in "*/":
        return _affine(law, 0.0, other if function == "*" else jnp.divide(1.0, other))
    if function == "+":
        return _affine(law, other, 1.0)
    return _affine(law, -other, 1.0) if values[0] is law else _affine(law, other, -1.0)


def _is_number(value: Any, number: float) -> bool:
    return isinstance(value, float) and value == number


def _affine(law: Any, shift: Any, scale: Any) -> dist.Distribution:
    is_negative = isinstance(scale, float) and scale < 0
    if type(law) is dist.LogNormal and _is_number(shift, 0) and not is_negative:
        return scaled_log_normal(law, scale)
    shape = jnp.broadcast_shapes(law.shape(), jnp.shape(shift), jnp.shape(scale))
    if shape != law.shape() and type(law) is not dist.Normal:
        raise JaxpopError(
            "one random number cannot be spread over an array here. Give the distribution an "
            "array as its argument."
        )
    return shifted_and_scaled(law, shift, scale)
