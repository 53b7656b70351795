"""Writing a continuous law of any shape as a density for unbounded numbers, its *noise*."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ExpTransform, Transform

from jaxpop.distributions.densities import log_density
from jaxpop.distributions.introspection import RESHAPED, as_drawn, transforms_of, with_floats
from jaxpop.distributions.normal_scores import covering_support, unconstrained_spread
from jaxpop.distributions.variates import draw
from jaxpop.random.streams import Stream


class Unbounded(NamedTuple):
    """A value is `transforms` of a draw from `base`, which maps one to one onto the noise."""

    base: Any
    transforms: list[Transform]

    @classmethod
    def of(cls, law: Any) -> "Unbounded":
        law = as_drawn(with_floats(law))
        while isinstance(law, dist.Independent):
            law = law.base_dist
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
        base = self.base
        while isinstance(base, RESHAPED):
            base = base.base_dist
        if type(base) in (dist.Normal, dist.LogNormal):
            return jnp.asarray(base.loc), jnp.asarray(base.scale)
        return (base.loc, base.scale_tril) if type(base) is dist.MultivariateNormal else None

    def typical_noise(self) -> jax.Array:
        centre = unconstrained_spread(self.base, covering_support(self.base))[0]
        return jnp.broadcast_to(centre, self.shape)

    def value(self, noise: jax.Array) -> jax.Array:
        value = self._bijection(noise)
        for transform in self.transforms:
            value = transform(value)
        return value

    def log_density(self, noise: jax.Array) -> jax.Array:
        drawn = self._bijection(noise)
        stretch = jnp.sum(self._bijection.log_abs_det_jacobian(noise, drawn))
        return log_density(self.base, drawn) + stretch

    def draw_noise(self, stream: Stream) -> jax.Array:
        """Draw the noise. It is infinite if the draw has rounded onto a bound."""
        return self._bijection.inv(draw(stream, self.base))
