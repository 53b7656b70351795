"""A continuous distribution, rounded to whole numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.stats import norm
from numpyro.distributions import constraints

from jaxpop.core.errors import JaxpopError
from jaxpop.distributions.arguments import is_valid
from jaxpop.distributions.densities import log_prob
from jaxpop.distributions.incomplete import Tails
from jaxpop.distributions.introspection import as_drawn, certain, is_discrete, name_of
from jaxpop.distributions.moments import moments_or_nan
from jaxpop.distributions.tails import log_between, log_tails
from jaxpop.distributions.variates import draw
from jaxpop.random.streams import Stream

_WINDOW = 64  # the moments add up this many whole numbers one by one


class Rounded(dist.Distribution):
    """A continuous `law` rounded to whole numbers, as in `jp.Rounded(dist.LogNormal(m, s))`.

    The mass at y is cdf(y + 0.5) - cdf(y - 0.5), so for a law on the positive numbers the mass at
    0 is cdf(0.5). Its likelihood can be compared with a Poisson's, which a density's cannot.
    With `low=0`, all that would round below 0 counts as 0, as it must for a Normal near zero.
    """

    arg_constraints: dict[str, Any] = {}
    pytree_data_fields = ("base_dist",)
    pytree_aux_fields = ("low",)

    def __init__(
        self, law: dist.Distribution, *, low: int | None = None, validate_args: bool | None = None
    ) -> None:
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
        if not isinstance(low, int | None):
            raise JaxpopError(f"low must be a plain whole number, such as 0, not {low!r}.")
        self.base_dist, self.low = law, low
        super().__init__(law.batch_shape, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        if self.low:
            return constraints.integer_greater_than(self.low)
        if self.low == 0 or self.base_dist.support in (
            constraints.positive,
            constraints.nonnegative,
        ):
            return constraints.nonnegative_integer
        return constraints.integer_greater_than(-(2.0**100))

    @property
    def has_rsample(self) -> bool:
        return False

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        law = self.base_dist.expand(sample_shape + self.batch_shape)
        return (
            jnp.clip(jnp.round(draw(Stream.from_key(key), law)), self.low) + 0.0
        )  # adding zero turns -0 into 0

    def log_prob(self, value: Any, intermediates: Any = None) -> jax.Array:
        value = certain(value)
        whole = value % 1 == 0
        mass = log_between(self.base_dist, -0.5, 0.5, jnp.where(whole, value, 1), log_prob)
        if self.low is not None:
            mass = jnp.where(
                value > self.low, mass, self.log_tails(jnp.minimum(value, self.low))[0]
            )
        return jnp.where(is_valid(self.base_dist), jnp.where(whole, mass, -jnp.inf), jnp.nan)

    def log_tails(self, value: Any) -> Tails:
        """Return log P(X <= value) and log P(X > value)."""
        below, above = log_tails(self.base_dist, jnp.floor(certain(value)) + 0.5)
        reached = self.low is None or value >= self.low
        return jnp.where(reached, below, -jnp.inf), jnp.where(reached, above, 0)

    def cdf(self, value: Any) -> jax.Array:
        return jnp.exp(self.log_tails(value)[0])

    @property
    def mean(self) -> jax.Array:
        return self._moments()[0]

    @property
    def variance(self) -> jax.Array:
        return self._moments()[1]

    def _moments(self) -> tuple[jax.Array, jax.Array]:
        """Return the moments, by a sum for a narrow law.

        Rounding a wide one just adds a uniform error.
        """
        mean, variance = moments_or_nan(self.base_dist)
        centre = jax.lax.stop_gradient(jnp.round(jnp.nan_to_num(mean)))
        offsets = certain(jnp.arange(_WINDOW) - _WINDOW // 2).reshape(-1, *[1] * centre.ndim)
        mass = jnp.exp(self.log_prob(centre + offsets))
        shift = jnp.sum(mass * offsets, axis=0)
        spread = jnp.sum(mass * (offsets - shift) ** 2, axis=0)
        narrow = (jnp.sum(mass, axis=0) > 1 - 1e-5) & jnp.isfinite(variance)
        mean, variance = self._wide_moments(mean, variance + 1 / 12)
        return jnp.where(narrow, centre + shift, mean), jnp.where(narrow, spread, variance)

    def _wide_moments(self, mean: jax.Array, variance: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the moments of a wide law.

        Lifting a tail to `low` takes its shape for a Normal's, which is exact for a Normal.
        """
        if self.low is None or self.base_dist.support is not constraints.real:
            return mean, variance
        sd = jnp.sqrt(variance)
        z = (mean - self.low) / sd
        lifted = norm.pdf(z) - z * norm.sf(z)
        return mean + sd * lifted, variance * (norm.cdf(z) - lifted * (z + lifted))
