"""One prior as a density on the whole real line, which is where samplers move.

A vague prior has much of its weight nearer to a bound than a float can tell: Gamma(0.01, 0.01) has
two fifths below 1e-38. So the density of the coordinate `u` is worked out from `u` itself, and only
the value that the model sees is rounded into the range of floats.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from numpyro.distributions.transforms import AbsTransform, AffineTransform, Transform

from jaxpop.distributions import masses
from jaxpop.distributions.densities import log_prob
from jaxpop.distributions.families import LARGE_SHAPE, either
from jaxpop.distributions.introspection import (
    CENSORED,
    RESHAPED,
    bounds,
    certain,
    is_transformed,
    layers,
    stacked,
    transforms_of,
)
from jaxpop.distributions.normal_scores import unconstrained_spread
from jaxpop.distributions.variates import draw, log_gamma
from jaxpop.random.streams import Stream

_GAMMAS = (dist.Gamma, dist.Chi2, dist.InverseGamma)
_BETAS = (dist.Beta, dist.BetaProportion)
FLAT_SD = 5.0
_STRAIGHT_BEYOND = 50.0


def is_flat(law: Any) -> bool:
    """Say whether a prior is improper. A mask takes away the density, and leaves only the range."""
    return any(
        isinstance(layer, dist.ImproperUniform)
        or (isinstance(layer, dist.MaskedDistribution) and not np.all(layer._mask))
        for layer in layers(law)
    )


def _opened(law: Any) -> tuple[Any, list[Transform], Any]:
    """Return a law as (root, one-to-one transforms of it, where its density counts)."""
    if isinstance(law, (*RESHAPED, *CENSORED, dist.MaskedDistribution)):
        root, transforms, counted = _opened(law.base_dist)
        return root, transforms, counted & getattr(law, "_mask", True)
    if not is_transformed(law) or type(law) in (dist.InverseGamma, dist.LogUniform):
        return law, [], True
    transforms = transforms_of(law)
    if folds := [k + 1 for k, each in enumerate(transforms) if isinstance(each, AbsTransform)]:
        folded = dist.TransformedDistribution(law.base_dist, transforms[: folds[-1]])
        return folded, transforms[folds[-1] :], True
    root, earlier, counted = _opened(law.base_dist)
    return root, earlier + transforms, counted


def bounded_sides(law: Any) -> tuple[bool, bool]:
    """Say whether a prior's root has a lower and an upper bound,
    which compiled code cannot tell.
    """
    if law.event_shape:  # which has coordinates of another kind
        return False, False
    with jax.ensure_compile_time_eval():
        ends = bounds(_opened(law)[0])
    low, high = (isinstance(end, jax.core.Tracer) or bool(np.isfinite(end).all()) for end in ends)
    return low, high


@dataclasses.dataclass(frozen=True)
class Coordinate:
    """A prior as `transforms` of a `root` law, whose range is stretched over the line.

    `u` is the root's logit between two bounds, and the log of its distance from one.
    """

    root: Any
    transforms: list[Transform]
    counted: Any
    sides: tuple[bool, bool]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, law: Any, sides: tuple[bool, bool]) -> "Coordinate":
        return cls(*_opened(law), sides, law.shape())

    @property
    def is_exact_at_bounds(self) -> bool:
        return not any(self.sides) or type(self.root) in (*_GAMMAS, *_BETAS)

    def constrain(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the values at `u`, and the log density of each `u`."""
        value, log_slope = self._root_value(u)
        log_density = jnp.where(self.counted, self._log_density(u, value, log_slope), log_slope)
        for transform in self.transforms:
            value = transform(value)
        largest = jnp.finfo(value.dtype).max
        return jnp.clip(value, -largest, largest), log_density

    def log_stretch(self, u: jax.Array) -> jax.Array:
        """Return the log density of `u`, less that on the scale on which the prior is stated.

        A log-normal and a log-uniform are stated in logs.
        """
        value, log_slope = self._root_value(u)
        return log_slope - jnp.log(value) if isinstance(self.root, dist.LogUniform) else log_slope

    def unconstrain(self, value: Any) -> jax.Array:
        for transform in reversed(self.transforms):
            value = transform.inv(value)
        return self._of_root_value(value)

    def draw(self, stream: Stream) -> jax.Array:
        """Draw a `u` from the prior. A flat one, which has no draws, gets a wide Normal."""
        root, lanes = self.root, stream.split(self.shape)
        if any(isinstance(layer, dist.ImproperUniform) for layer in layers(root)):
            return FLAT_SD * lanes.normal()
        if type(root) in _GAMMAS:
            return _sign(root) * (log_gamma(lanes, root.concentration) - jnp.log(root.rate))
        if type(root) in _BETAS:
            shapes = stacked(certain(root.concentration1), certain(root.concentration0))
            logs = jax.random.loggamma(stream.to_key(), shapes, (*self.shape, 2))
            return logs[..., 0] - logs[..., 1]
        return self._of_root_value(draw(stream, root.expand(self.shape)))

    def _spread(self) -> tuple[Any, Any]:
        """Return the centre and width of a root with no bounds.

        A log-normal's `u` stays its log.
        """
        if all(isinstance(each, AffineTransform) for each in self.transforms):
            return unconstrained_spread(self.root, dist.constraints.real)
        return 0.0, 1.0

    def _root_value(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the root's value, strictly inside its bounds, and the log of its derivative."""
        if not any(self.sides):
            centre, width = self._spread()
            return centre + width * u, jnp.log(width) + jnp.zeros_like(u)
        low, high = map(certain, bounds(self.root))
        if all(self.sides):
            # The share is squared last, since a wide range makes use of one that would underflow.
            nearer = jax.nn.log_sigmoid(jnp.where(u < 0, u, -u))
            gap = (high - low) * jnp.exp(nearer / 2) * jnp.exp(nearer / 2)
            value = jnp.where(
                u < 0, low + _at_least_a_step(gap, low), high - _at_least_a_step(gap, high)
            )
            return value, jnp.log(high - low) + jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
        gap = jnp.exp(jnp.minimum(u, log_range()))
        if self.sides[0]:
            return low + _at_least_a_step(gap, low), u
        return high - _at_least_a_step(gap, high), u

    def _of_root_value(self, value: Any) -> jax.Array:
        if not any(self.sides):
            centre, width = self._spread()
            return (value - centre) / width
        low, high = map(certain, bounds(self.root))
        if all(self.sides):
            return jnp.log(value - low) - jnp.log(high - value)
        return jnp.log(value - low if self.sides[0] else high - value)

    def _log_density(self, u: jax.Array, value: jax.Array, log_slope: jax.Array) -> jax.Array:
        root = self.root
        if type(root) in _GAMMAS:
            return _log_gamma_density(
                certain(root.concentration), _sign(root) * u + jnp.log(root.rate)
            )
        if type(root) in _BETAS:
            return _logit_beta_density(
                certain(root.concentration1), certain(root.concentration0), u
            )
        if isinstance(root, dist.ImproperUniform):
            return log_slope
        overflowed = (sum(self.sides) == 1) & (u > log_range())
        return jnp.where(overflowed, -jnp.inf, log_prob(root, value) + log_slope)


def log_range() -> float:
    """Return the log of a number that floats hold with room to spare, as they do its reciprocal."""
    return -math.log(jnp.finfo(certain(0).dtype).tiny) - 1


def least_gap(bound: jax.Array) -> jax.Array:
    """Return how near to a bound a float can be."""
    return jnp.maximum(jnp.finfo(bound.dtype).eps * jnp.abs(bound), math.exp(-log_range()))


def _at_least_a_step(gap: jax.Array, bound: jax.Array) -> jax.Array:
    return jnp.maximum(gap, least_gap(bound))


def _sign(gamma: Any) -> int:
    return -1 if type(gamma) is dist.InverseGamma else 1


def _log_gamma_density(shape: jax.Array, v: jax.Array) -> jax.Array:
    """Return the density of the log of a Gamma with unit rate."""

    def large(shape: jax.Array, v: jax.Array) -> jax.Array:
        excess = v - jnp.log(shape)
        peak = 0.5 * jnp.log(shape / (2 * math.pi)) - masses.stirling_error(shape)
        return peak - shape * (jnp.expm1(excess) - excess)

    def plain(shape: jax.Array, v: jax.Array) -> jax.Array:
        return shape * v - jnp.exp(v) - gammaln(shape)

    return either(shape > LARGE_SHAPE, large, plain, shape, v)


def _logit_beta_density(a: jax.Array, b: jax.Array, u: jax.Array) -> jax.Array:
    """Return the log density of the logit of a Beta.

    Beyond the reach of a float's chance, the log density falls along a straight line.
    """
    near = jnp.clip(u, -_STRAIGHT_BEYOND, _STRAIGHT_BEYOND)
    core = masses.beta_core(a, b, jax.nn.sigmoid(near), jax.nn.sigmoid(-near))
    return core + jnp.where(u < 0, a, -b) * (u - near)
