"""A continuous distribution, rounded to whole numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxpop.base.errors import JaxpopError
from jaxpop.random.anatomy import as_drawn, certain, is_discrete, name_of
from jaxpop.random.arguments import is_valid
from jaxpop.random.densities import log_prob
from jaxpop.random.incomplete import Tails
from jaxpop.random.moments import moments_or_nan
from jaxpop.random.streams import Stream
from jaxpop.random.tails import log_between, log_tails
from jaxpop.random.variates import draw

_WINDOW = 64  # the moments add up this many whole numbers one by one


class Rounded(dist.Distribution):
    """A continuous `law` rounded to whole numbers, as in `jp.Rounded(dist.LogNormal(m, s))`.

    The mass at y is cdf(y + 0.5) - cdf(y - 0.5), so for a law on the positive numbers the mass at
    0 is cdf(0.5). Its likelihood can be compared with a Poisson's, which a density's cannot.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("base_dist",)

    def __init__(self, law: dist.Distribution, *, validate_args: bool | None = None) -> None:
        if not isinstance(law, dist.Distribution) or law.event_shape or is_discrete(law):
            given = name_of(law) if isinstance(law, dist.Distribution) else repr(law)
            raise JaxpopError(
                "Rounded takes a continuous distribution of one number, as in "
                f"jp.Rounded(dist.LogNormal(m, s)), not {given}."
            )
        if as_drawn(law) is not law:
            raise JaxpopError(
                f"Rounded cannot take a {type(law).__name__}. Round the law inside it, and then "
                "mask or censor that."
            )
        self.base_dist = law
        super().__init__(law.batch_shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        if self.base_dist.support in (constraints.positive, constraints.nonnegative):
            return constraints.nonnegative_integer
        return constraints.integer_greater_than(-(2.0**100))

    @property
    def has_rsample(self) -> bool:
        return False

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        law = self.base_dist.expand(sample_shape + self.batch_shape)
        return jnp.round(draw(Stream.from_key(key), law)) + 0.0  # adding zero turns -0 into 0

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        value = certain(value)
        whole = value % 1 == 0
        mass = log_between(self.base_dist, -0.5, 0.5, jnp.where(whole, value, 1), log_prob)
        return jnp.where(is_valid(self.base_dist), jnp.where(whole, mass, -jnp.inf), jnp.nan)

    def log_tails(self, value: Any) -> Tails:
        """log P(X <= value) and log P(X > value)."""
        return log_tails(self.base_dist, jnp.floor(certain(value)) + 0.5)

    def cdf(self, value: Any) -> jax.Array:
        return jnp.exp(self.log_tails(value)[0])

    @property
    def mean(self) -> jax.Array:
        return self._moments()[0]

    @property
    def variance(self) -> jax.Array:
        return self._moments()[1]

    def _moments(self) -> tuple[jax.Array, jax.Array]:
        """By a sum for a narrow law. Rounding a wide one just adds a uniform error."""
        mean, variance = moments_or_nan(self.base_dist)
        centre = jax.lax.stop_gradient(jnp.round(jnp.nan_to_num(mean)))
        offsets = certain(jnp.arange(_WINDOW) - _WINDOW // 2).reshape(-1, *[1] * centre.ndim)
        mass = jnp.exp(self.log_prob(centre + offsets))
        shift = jnp.sum(mass * offsets, axis=0)
        spread = jnp.sum(mass * (offsets - shift) ** 2, axis=0)
        narrow = (jnp.sum(mass, axis=0) > 1 - 1e-5) & jnp.isfinite(variance)
        return jnp.where(narrow, centre + shift, mean), jnp.where(narrow, spread, variance + 1 / 12)
