"""Writing a continuous law of any shape as a density for unbounded numbers, its *noise*."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ExpTransform, Transform

from jaxpop.distributions.densities import log_density
from jaxpop.distributions.introspection import as_drawn, opened, plain, transforms_of, with_floats
from jaxpop.distributions.normal_scores import covering_support, unconstrained_spread
from jaxpop.distributions.variates import draw
from jaxpop.random.streams import Stream


class Unbounded(NamedTuple):
    """A value is `transforms` of a draw from `base`, which maps one to one onto the noise."""

    base: Any
    transforms: list[Transform]

    @classmethod
    def of(cls, law: Any) -> "Unbounded":
        law = opened(as_drawn(with_floats(law)))
        if type(law) in (dist.TransformedDistribution, dist.LogNormal):
            return cls(law.base_dist, transforms_of(law))
        return cls(law, [])

    @property
    def _bijection(self) -> Transform:
        return dist.biject_to(covering_support(self.base))

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the noise, which for a Dirichlet is one less than the value's."""
        return tuple(self._bijection.inverse_shape(self.base.shape()))

    @property
    def noise_is_log(self) -> bool:
        """Say whether the value is simply the exponential of the noise."""
        support = covering_support(self.base)
        support = getattr(support, "base_constraint", support)
        if support is constraints.real:
            return [type(each) for each in self.transforms] == [ExpTransform]
        is_positive = support is constraints.positive or support is constraints.nonnegative
        return is_positive and not self.transforms

    def normal_arguments(self) -> tuple[jax.Array, jax.Array] | None:
        """Return the noise's mean and its scale or scale matrix, if it is Normal."""
        base = plain(self.base)
        if type(base) in (dist.Normal, dist.LogNormal):
            return jnp.asarray(base.loc), jnp.asarray(base.scale)
        return (base.loc, base.scale_tril) if type(base) is dist.MultivariateNormal else None

    def typical_noise(self) -> jax.Array:
        centre = unconstrained_spread(self.base, covering_support(self.base))[0]
        return jnp.broadcast_to(centre, self.shape)

    def settled(self, noise: jax.Array) -> jax.Array:
        """Return the noise, or the mean of a Normal with an sd of zero, which then ignores it."""
        if type(self.base) is not dist.Normal:
            return noise
        return jnp.where(self.base.scale == 0, self.base.loc, noise)

    def value(self, noise: jax.Array) -> jax.Array:
        value = self._bijection(self.settled(noise))
        for transform in self.transforms:
            value = transform(value)
        return value

    def log_density(self, noise: jax.Array) -> jax.Array:
        if type(self.base) is dist.Normal:
            return log_density(self._proper_normal, noise)
        drawn = self._bijection(noise)
        stretch = jnp.sum(self._bijection.log_abs_det_jacobian(noise, drawn))
        return log_density(self.base, drawn) + stretch

    def draw_noise(self, stream: Stream) -> jax.Array:
        """Draw the noise. It is infinite if the draw has rounded onto a bound."""
        if type(self.base) is dist.Normal:
            return draw(stream, self._proper_normal)
        return self._bijection.inv(draw(stream, self.base))

    @property
    def _proper_normal(self) -> dist.Normal:
        """Return the law of a Normal's noise. Noise that is ignored is a standard Normal."""
        loc, scale = self.base.loc, self.base.scale
        return dist.Normal(jnp.where(scale == 0, 0, loc), jnp.where(scale == 0, 1, scale))
