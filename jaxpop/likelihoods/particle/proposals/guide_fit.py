"""A Laplace approximation in a few dimensions, cheap enough to make for every particle."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.fusion import compute_once
from jaxpop.core.gradients import value_and_forward_gradient
from jaxpop.core.small_matrices import cholesky, solve_lower, solve_upper

_MOST_NEWTON_STEPS = 40
_FLATTEST = 0.5  # a precision, so that flat directions keep about the prior's width


class _Point(NamedTuple):
    z: jax.Array
    value: jax.Array
    step: jax.Array
    gain: jax.Array  # twice the rise that the Newton step promises
    precision: jax.Array


class Guide(NamedTuple):
    """A Normal distribution. It is the standard one if no peak was `found`."""

    mode: jax.Array
    precision: jax.Array
    found: jax.Array
    #: The count's log density curved upwards where the search began, as it does between two peaks.
    doubtful: jax.Array

    def draw(self, noise: jax.Array) -> jax.Array:
        return self.mode + solve_upper(cholesky(self.precision, _FLATTEST), noise)

    def log_ratio(self, z: jax.Array) -> jax.Array:
        """Return the log of its density over the standard Normal's."""
        factor, gap = cholesky(self.precision, _FLATTEST), z - self.mode
        return jnp.sum(z**2) / 2 + sum(
            jnp.log(factor[i][i]) - sum(factor[k][i] * gap[k] for k in range(i, len(z))) ** 2 / 2
            for i in range(len(z))
        )


def fit_guide(target: Callable[[jax.Array], jax.Array], size: int) -> Guide:
    """Return the mode and curvature of `target`, by Newton steps within a trust region."""

    def slope(z: jax.Array) -> tuple:
        value, gradient = value_and_forward_gradient(target, z)
        return gradient, (value, gradient)

    def look(z: jax.Array) -> _Point:
        curvature, (value, gradient) = jax.jacfwd(slope, has_aux=True)(z)
        factor = cholesky(-curvature, _FLATTEST)
        half = solve_lower(factor, gradient)
        return _Point(z, value, solve_upper(factor, half), jnp.sum(half**2), -curvature)

    def improve(carry: tuple) -> tuple:
        best, radius, number = carry
        length = jnp.max(jnp.abs(best.step))
        trial = look(best.z + best.step * jnp.minimum(1, radius / length))
        better = trial.value > best.value
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        return best, jnp.minimum(radius, length) * jnp.where(better, 2, 0.25), number + 1

    start = look(jnp.zeros(size))
    best, _, _ = jax.lax.while_loop(
        lambda carry: (carry[0].gain > 0.25) & (carry[2] < _MOST_NEWTON_STEPS),
        improve,
        (start, jnp.full((), 3.0, float), 0),
    )
    mode = best.z + jnp.where(best.gain <= 0.25, best.step, 0)
    found = jnp.isfinite(best.value) & jnp.isfinite(mode).all() & jnp.isfinite(best.precision).all()
    precision = jnp.where(found, best.precision, jnp.eye(size))
    doubtful = compute_once(jnp.diagonal(start.precision).min()) < 0.9  # the step's law gives 1
    return Guide(jnp.where(found, mode, 0), precision, found, doubtful)
