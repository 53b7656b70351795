"""Priors under which the elements of an array depend on each other, as free coordinates."""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from jaxpop.core.elements import Shape
from jaxpop.core.errors import JaxpopError
from jaxpop.distributions.introspection import certain
from jaxpop.priors.coordinates import FLAT_SD, Coordinate, log_range
from jaxpop.random.streams import Stream


def _root(law: Any) -> tuple[Any, list[Transform]]:
    """Return a law as one with a known support, and the transforms of that."""
    if (
        isinstance(law, dist.TransformedDistribution)
        and type(law).log_prob is dist.TransformedDistribution.log_prob
    ):
        root, earlier = _root(law.base_dist)
        return root, [*earlier, *law.transforms]
    return law, []


def require_joint_coordinates(subject: str, law: Any) -> None:
    try:
        dist.biject_to(_root(law)[0].support)
    except NotImplementedError:
        raise JaxpopError(
            f"{subject} has a range that cannot be mapped to free numbers. Give a prior to numbers "
            "that are free, and make the array from them in the model."
        ) from None


def free_shape(law: Any) -> Shape:
    """Return the shape of a prior's coordinates.

    A Dirichlet, for one, has a number fewer than its values.
    """
    if not law.event_shape:
        return law.shape()
    root = _root(law)[0]
    return tuple(dist.biject_to(root.support).inverse_shape(root.shape()))


def varying_elements(law: Any) -> list[Shape]:
    """Return the indices worth reporting: not those that a matrix's form fixes or repeats."""
    support = law.support if law.event_dim == 2 else None
    is_kept = {
        type(constraints.corr_matrix): lambda row, column: row > column,
        type(constraints.corr_cholesky): lambda row, column: 0 < row >= column,
        type(constraints.positive_definite): lambda row, column: row >= column,
        type(constraints.lower_cholesky): lambda row, column: row >= column,
    }.get(type(support))
    return [index for index in np.ndindex(law.shape()) if not is_kept or is_kept(*index[-2:])]


@dataclasses.dataclass(frozen=True)
class JointCoordinate:
    """Like a `Coordinate`, by NumPyro's own map from free numbers onto the root's support."""

    law: Any

    @property
    def shape(self) -> Shape:
        return free_shape(self.law)

    def constrain(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        root, transforms = _root(self.law)
        onto = dist.biject_to(root.support)
        value = onto(u)
        unchecked = copy.copy(root)
        unchecked._validate_args = False  # rounding can put a value a hair outside the support
        log_density = jnp.sum(unchecked.log_prob(value)) + jnp.sum(
            onto.log_abs_det_jacobian(u, value)
        )
        for transform in transforms:
            value = transform(value)
        return value, log_density

    def log_stretch(self, u: jax.Array) -> jax.Array:
        onto = dist.biject_to(_root(self.law)[0].support)
        return jnp.sum(onto.log_abs_det_jacobian(u, onto(u)))

    def unconstrain(self, value: Any) -> jax.Array:
        root, transforms = _root(self.law)
        for transform in reversed(transforms):
            value = transform.inv(value)
        return dist.biject_to(root.support).inv(value)

    def draw(self, stream: Stream) -> jax.Array:
        root = _root(self.law)[0]
        if isinstance(root, dist.ImproperUniform):
            return FLAT_SD * stream.split(self.shape).normal()
        return dist.biject_to(root.support).inv(root.sample(stream.to_key()))


@dataclasses.dataclass(frozen=True)
class Sticks:
    """A Dirichlet as the share that each class takes of what the earlier ones left.

    Those shares are independent Betas, whose coordinates lose nothing near a share of zero.
    """

    law: Any

    @property
    def shape(self) -> Shape:
        return free_shape(self.law)

    @property
    def _shares(self) -> Coordinate:
        sizes = jnp.broadcast_to(certain(self.law.concentration), self.law.shape())
        later = jax.lax.cumsum(sizes, sizes.ndim - 1, reverse=True)[..., 1:]
        return Coordinate.of(dist.Beta(sizes[..., :-1], later, validate_args=False), (True, True))

    def constrain(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        nothing = jnp.zeros_like(u[..., :1])
        left = jnp.concatenate([nothing, jnp.cumsum(jax.nn.log_sigmoid(-u), axis=-1)], axis=-1)
        logs = left + jnp.concatenate([jax.nn.log_sigmoid(u), nothing], axis=-1)
        return jnp.exp(jnp.maximum(logs, -log_range())), self._shares.constrain(u)[1]

    def log_stretch(self, u: jax.Array) -> jax.Array:
        return self._shares.log_stretch(u)

    def unconstrain(self, value: Any) -> jax.Array:
        later = jax.lax.cumsum(value, value.ndim - 1, reverse=True)[..., 1:]
        return jnp.log(value[..., :-1]) - jnp.log(later)

    def draw(self, stream: Stream) -> jax.Array:
        return self._shares.draw(stream)


def coordinate_of(law: Any, sides: tuple[bool, bool]) -> Coordinate | JointCoordinate | Sticks:
    if type(law) is dist.Dirichlet:
        return Sticks(law)
    return JointCoordinate(law) if law.event_shape else Coordinate.of(law, sides)
