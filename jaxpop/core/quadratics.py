"""Quadratic functions of a few variables, small enough to handle at every step of a series.

The function `z' H z / 2 + g' z + c / 2` is held as the one symmetric matrix `[[H, g], [g', c]]`,
which acts on `z` with a 1 appended. LAPACK is slow on tiny matrices, so none of this calls it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

_LARGEST_FUSED = 12  # up to this size, a product by sums is faster than a call to a library
_MOST_UNROLLED = 3
_MENDED_SHARE = 0.1  # of its usual curvature, that a flat or downward variable is given at least


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    if max(*left.shape, *right.shape) > _LARGEST_FUSED:
        return left @ right
    return sum((left[:, k, None] * right[None, k] for k in range(len(right))), jnp.zeros(()))


def with_one(z: jax.Array, one: jax.Array | float = 1.0) -> jax.Array:
    return jnp.append(z, jnp.asarray(one, z.dtype))


def expand(function: Callable[[jax.Array], tuple], z: jax.Array) -> tuple:
    """Return Taylor's expansion of `function(z) -> (value, extras)`, less its constant.

    Returns the quadratic, the extras, and their Jacobian.
    """

    def slope(z: jax.Array) -> tuple:
        gradient, extras = jax.grad(function, has_aux=True)(z)
        return (gradient, extras), (gradient, extras)

    (curvature, jacobian), (gradient, extras) = jax.jacfwd(slope, has_aux=True)(z)
    top = jnp.concatenate([curvature, gradient[:, None]], axis=1)
    return jnp.concatenate([top, with_one(gradient, 0)[None]]), extras, jacobian


def evaluate(quadratic: jax.Array, z: jax.Array) -> jax.Array:
    z = with_one(z)
    return jnp.sum(z[:, None] * quadratic * z[None]) / 2


class Conditional(NamedTuple):
    """The Normal law of the first variables given the others, under `exp(-quadratic)`.

    Variable `j` has the mean `-rows[j] @ z`, which reads only later ones, and this precision.
    """

    rows: jax.Array
    precisions: jax.Array

    def solve(self, others: jax.Array, noise: jax.Array | None = None) -> jax.Array:
        """Return their mean given the `others` and their 1 or, from standard Normal `noise`, a
        draw.
        """
        n = len(self.rows)
        nudges = jnp.zeros(n) if noise is None else noise * jax.lax.rsqrt(self.precisions)

        def fill(z: jax.Array, item: tuple) -> tuple:
            j, row, nudge = item
            return jnp.where(jnp.arange(len(z)) == j, nudge - jnp.sum(row * z), z), None

        z = jnp.concatenate([jnp.zeros(n), others])
        items = jnp.arange(n), self.rows, nudges
        return jax.lax.scan(fill, z, items, reverse=True, unroll=n <= _MOST_UNROLLED)[0][:n]

    def log_density(self, first: jax.Array, others: jax.Array) -> jax.Array:
        gaps = first + jnp.sum(self.rows * jnp.concatenate([first, others])[None], axis=1)
        return jnp.sum(jnp.log(self.precisions / (2 * jnp.pi)) - self.precisions * gaps**2) / 2


def eliminate(quadratic: jax.Array, usual: jax.Array) -> tuple[jax.Array, Conditional]:
    """Minimise over the first variables, one for each of their `usual` curvatures.

    Returns the quadratic in the others. Where it curves downwards, so that there is no minimum, the
    curvature is turned upwards, which still gives a direction of descent.
    """
    n, places = len(usual), jnp.arange(len(quadratic))
    least = 100 * jnp.finfo(quadratic.dtype).eps

    def sweep(matrix: jax.Array, item: tuple) -> tuple:
        j, usual = item
        column, pivot = jnp.where(places > j, matrix[j], 0), matrix[j, j]
        mended = jnp.maximum(-pivot, _MENDED_SHARE * usual) + jnp.finfo(pivot.dtype).tiny
        pivot = jnp.where(pivot > least * usual, pivot, mended)
        row = column / pivot
        return matrix - column[:, None] * row[None], (row, pivot)

    items = jnp.arange(n), jnp.abs(usual)
    rest, found = jax.lax.scan(sweep, quadratic, items, unroll=n <= _MOST_UNROLLED)
    return rest[n:, n:], Conditional(*found)
