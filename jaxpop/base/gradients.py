"""Gradients through `while_loop`, which JAX can differentiate only forwards."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree


def forward_gradient(
    function: Callable[[Any, Any], Any], check: Callable[[], None] = lambda: None
) -> Callable[[Any, Any], Any]:
    """Let `jax.grad` pass through `function(inputs, constants)` by its forward-mode Jacobian.

    The cost grows with the number of inputs, and no tape is stored. `check` runs only when a
    derivative is asked for, so it can refuse one that would be wrong.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple:
        check()
        inputs, constants = primals
        flat, rebuild = ravel_pytree(inputs)
        direction = ravel_pytree(tangents[0])[0]

        def floats_of(flat: jax.Array) -> tuple[list, Any]:
            outputs = function(rebuild(flat), constants)
            return [leaf if _is_float(leaf) else None for leaf in jax.tree.leaves(outputs)], outputs

        jacobians, outputs = jax.jacfwd(floats_of, has_aux=True)(flat)
        leaves, structure = jax.tree.flatten(outputs)
        pushed = [
            np.zeros(leaf.shape, jax.dtypes.float0) if jacobian is None else jacobian @ direction
            for leaf, jacobian in zip(leaves, jacobians, strict=True)
        ]
        return outputs, jax.tree.unflatten(structure, pushed)

    return wrapped


def _is_float(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def safe_sqrt(value: jax.Array) -> jax.Array:
    """A square root that is zero, with a zero derivative, at and below zero. NaN stays NaN."""
    flat = value <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, value)))


def safe_divide(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """A quotient that is zero, with a zero derivative, where `bottom` is zero."""
    empty = bottom == 0
    return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))
