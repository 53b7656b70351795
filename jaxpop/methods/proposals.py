"""Metropolis proposals fitted to a sample: a random walk, mixed with independent jumps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.random.streams import Stream

FREEDOM = 6  # of the independent Student-t proposal, whose tails must cover the posterior's


class MixedProposal(NamedTuple):
    """A step of a random walk or, in `jump_share` of the tries, a jump to anywhere likely."""

    centre: jax.Array
    factor: jax.Array  # of the sample's covariance
    inverse: jax.Array
    step: jax.Array  # the random walk's, in sample sds
    jump_share: jax.Array

    @classmethod
    def around(
        cls, centre: np.ndarray, factor: np.ndarray, step: float, jump_share: float
    ) -> "MixedProposal":
        parts: Any = centre, factor, np.linalg.inv(factor), step, jump_share
        return cls._make(np.asarray(part, centre.dtype) for part in parts)

    def log_jump_density(self, u: jax.Array) -> jax.Array:
        """Up to a constant."""
        distance = jnp.sum((self.inverse @ (u - self.centre)) ** 2)
        return -(FREEDOM + len(u)) / 2 * jnp.log1p(distance / FREEDOM)

    def propose(self, stream: Stream, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """A new point, the threshold that its log posterior ratio must beat, and if it jumped."""
        normals = stream.normal(jnp.arange(len(u) + FREEDOM))
        choice, uniform = stream.uniforms(0, 1)
        jumps, move = choice < self.jump_share, self.factor @ normals[FREEDOM:]
        stretch = jax.lax.rsqrt(jnp.mean(normals[:FREEDOM] ** 2))
        new = jnp.where(jumps, self.centre + stretch * move, u + self.step * move)
        correction = jnp.where(jumps, self.log_jump_density(new) - self.log_jump_density(u), 0)
        return new, jnp.log(uniform) + correction, jumps


def sample_factor(points: np.ndarray, fallback: np.ndarray | None = None) -> np.ndarray:
    """A square root of the points' covariance, leaning on `fallback` while few are distinct."""
    size = points.shape[1]
    covariance = np.atleast_2d(np.cov(points.T.astype(float), bias=True))
    if fallback is not None:
        trust = 1 / (1 + 2 * size / len(np.unique(points[:, 0])))
        covariance = trust * covariance + (1 - trust) * fallback @ fallback.T
    return np.linalg.cholesky(covariance + np.diag(1e-8 * np.diag(covariance) + 1e-14))


def usual_step(size: int) -> float:
    """The best step for a Normal target (Roberts, Gelman and Gilks 1997), in its sds."""
    return 2.38 / size**0.5
