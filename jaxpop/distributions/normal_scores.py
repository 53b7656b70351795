"""Writing a continuous value as a smooth function of a nearly standard Normal, its *score* `z`.

A `ratio` here is the log density of `z` less that of a standard Normal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AbsTransform, AffineTransform, Transform

from jaxpop.core.errors import JaxpopError
from jaxpop.distributions.densities import has_mass_at, log_prob
from jaxpop.distributions.families import only_where
from jaxpop.distributions.introspection import (
    as_drawn,
    inner_laws,
    is_discrete,
    is_transformed,
    name_of,
    split_affine,
    support_of,
    transforms_of,
    with_floats,
)
from jaxpop.distributions.moments import moments_or_nan
from jaxpop.distributions.normal_tail import log_ndtr
from jaxpop.distributions.variates import draw
from jaxpop.random.streams import Stream

_EXACT = (dist.Normal, dist.LogNormal, dist.Exponential)  # their scores are exactly Normal


def unconstrained_spread(law: Any, support: Any = None) -> tuple[jax.Array, jax.Array]:
    """Return a rough centre and width on the unconstrained scale:
    0 and 1 without finite moments.
    """
    return _spread(*moments_or_nan(law), support or support_of(law))


def _spread(mean: jax.Array, variance: jax.Array, support: Any) -> tuple[jax.Array, jax.Array]:
    centre, width = jax.jvp(dist.biject_to(support).inv, (mean,), (jnp.sqrt(variance),))
    known = jnp.isfinite(centre) & jnp.isfinite(width) & (width != 0)
    return jnp.where(known, centre, 0), jnp.where(known, jnp.abs(width), 1)


def from_normal(law: Any, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the value with the score `z`, and the ratio there."""
    if is_discrete(as_drawn(law)) is not False:
        raise JaxpopError(
            f"{name_of(law)} gives some single values a chance of their own, so a gradient method "
            "cannot sample it. Use a continuous distribution, or jp.pmmh."
        )
    return Scores.of(law).place(z)


class Placed(NamedTuple):
    """A value, its score, and the ratio there.

    A value is not `regular` if it has a mass of its own, or is too near a bound for floats to tell
    its score. Its `z` and `ratio` then mean nothing.
    """

    value: jax.Array
    z: jax.Array
    ratio: jax.Array
    regular: jax.Array


class Scores(NamedTuple):
    """A law as `transforms` of a `base`, which is the one that has the scores."""

    base: Any
    transforms: list[Transform]

    @classmethod
    def of(cls, law: Any) -> "Scores":
        law = as_drawn(with_floats(law))
        base, shift, scale = split_affine(law)
        if base is not law:
            return cls(base, [AffineTransform(shift, scale)])
        if type(law) is dist.TransformedDistribution and is_transformed(law):
            transforms = transforms_of(law)
            if not any(isinstance(each, AbsTransform) for each in transforms):
                return cls(law.base_dist, transforms)
        return cls(law, [])

    @property
    def is_exact(self) -> bool:
        return type(self.base) in _EXACT

    def place(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the value with the score `z`, and the ratio there.

        Any atoms of the law are left out.
        """
        if self.is_exact:
            return self._pushed(self._exact_value(z)), jnp.zeros_like(z)
        value = self._value(z)
        return self._pushed(value), self._ratio(z, value)

    def settle(self, stream: Stream, z: jax.Array, fresh: jax.Array) -> Placed:
        """Return the value at `z` or, if `fresh`, a draw from the law itself.

        Where the scores are exact, the caller's `z` must already be that draw.
        """
        if self.is_exact:
            value, ratio = self.place(z)
            return Placed(value, z, ratio, jnp.array(True))
        drawn, placed = draw(stream, self.base), self._value(z)
        regular = self._is_regular(jnp.where(fresh, drawn, placed))
        # An irregular value from `z` gets no weight, and is replaced by one that the model allows.
        value = jnp.where(fresh | ~regular, drawn, placed)
        inside, guarded = only_where(regular, (value, self))
        centre, width = guarded._centre_and_width()
        z = jnp.where(fresh, (guarded._bijection().inv(inside) - centre) / width, z)
        z = jnp.where(regular, z, 0)
        return Placed(
            self._pushed(value), z, jnp.where(regular, guarded._ratio(z, inside), 0), regular
        )

    def _pushed(self, value: jax.Array) -> jax.Array:
        for transform in self.transforms:
            value = transform(value)
        return value

    def _exact_value(self, z: jax.Array) -> jax.Array:
        base = self.base
        if type(base) is dist.Exponential:
            return -log_ndtr(-z) / jnp.where(base.rate > 0, base.rate, jnp.nan)
        value = base.loc + jnp.where(base.scale >= 0, base.scale, jnp.nan) * z
        return jnp.exp(value) if type(base) is dist.LogNormal else value

    def _bijection(self) -> Transform:
        return dist.biject_to(covering_support(self.base))

    def _centre_and_width(self) -> tuple[jax.Array, jax.Array]:
        law, support = self.base, covering_support(self.base)
        if isinstance(law, dist.HurdleProbs):
            law = law.base_dist
        if type(law) in (dist.Cauchy, dist.StudentT):  # moments, if any, overstate their width
            return law.loc, law.scale
        return unconstrained_spread(law, support)

    def _value(self, z: jax.Array) -> jax.Array:
        centre, width = self._centre_and_width()
        return self._bijection()(centre + width * z)

    def _ratio(self, z: jax.Array, value: jax.Array) -> jax.Array:
        centre, width = self._centre_and_width()
        stretch = self._bijection().log_abs_det_jacobian(centre + width * z, value) + jnp.log(width)
        return log_prob(self.base, value) + stretch - jax.scipy.stats.norm.logpdf(z)

    def _is_regular(self, value: jax.Array) -> jax.Array:
        law, value = jax.lax.stop_gradient((self.base, value))
        support, info = covering_support(law), jnp.finfo(value.dtype)
        regular = jnp.isfinite(log_prob(law, value)) & ~has_mass_at(law, value)
        for side in "lower_bound", "upper_bound":
            if (bound := getattr(support, side, None)) is not None:
                regular &= jnp.abs(value - bound) > 1e3 * (info.eps * jnp.abs(bound) + info.tiny)
        return regular & support(value)


def covering_support(law: Any) -> Any:
    """Return a support that holds the whole law. NumPyro gives a mixture that of its first part."""
    if isinstance(law, dist.MixtureGeneral):
        supports = [covering_support(part) for part in inner_laws(law) if not is_discrete(part)]
        positive = (constraints.positive, constraints.nonnegative, constraints.unit_interval)
        if all(any(each is known for known in positive) for each in supports):
            return supports[0] if len(set(map(type, supports))) == 1 else constraints.positive
        return constraints.real
    return support_of(law)
