"""Gradients through `while_loop`, which JAX can differentiate only forwards."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.devices import full_precision


def forward_gradient(
    function: Callable[[Any, Any], Any],
    check: Callable[[], None] = lambda: None,
    *,
    by_unit: bool = False,
) -> Callable[[Any, Any], Any]:
    """Let `jax.grad` pass through `function(inputs, constants)` by its forward-mode Jacobian.

    The cost grows with the number of inputs, and no tape is stored.

    Args:
        check: runs only when a derivative is asked for, so it can refuse one that would be wrong.
        by_unit: the last axis of every input and output runs over units, and each unit's output
            reads only that unit's inputs. One forward pass then nudges an input of all units at
            once, so the cost grows only with the number of inputs of one unit.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: tuple, tangents: tuple) -> tuple:
        check()
        inputs, constants = primals
        leaves, structure = jax.tree.flatten(inputs)
        n_units = leaves[0].shape[-1] if by_unit else 1
        edges = np.cumsum([leaf.size // n_units for leaf in leaves], dtype=int)

        def as_rows(tree: Any) -> jax.Array:
            """Return one row for each input, with a column for each unit."""
            rows = [leaf.reshape(-1, n_units) for leaf in jax.tree.leaves(tree)]
            return jnp.concatenate(rows) if rows else jnp.zeros((0, n_units))

        def nudged(shift: jax.Array) -> tuple[list, Any]:
            pieces = jnp.split(as_rows(inputs) + shift[:, None], edges)[:-1]
            moved = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, leaves, strict=True)]
            outputs = function(jax.tree.unflatten(structure, moved), constants)
            return [leaf if _is_float(leaf) else None for leaf in jax.tree.leaves(outputs)], outputs

        direction = as_rows(tangents[0])
        with full_precision():  # a user's `grad` traces this rule after the kernel's own trace
            jacobians, outputs = jax.jacfwd(nudged, has_aux=True)(jnp.zeros(len(direction)))
        direction = direction.T if by_unit else direction[:, 0]
        results, layout = jax.tree.flatten(outputs)
        pushed = [
            np.zeros(result.shape, jax.dtypes.float0)
            if jacobian is None
            else jnp.sum(jacobian * jnp.broadcast_to(direction, jacobian.shape), axis=-1)
            for result, jacobian in zip(results, jacobians, strict=True)
        ]
        return outputs, jax.tree.unflatten(layout, pushed)

    return wrapped


def value_and_forward_gradient(
    function: Callable[[jax.Array], jax.Array], point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Compute `jax.value_and_grad(function)(point)`, by forward mode."""
    gradient, value = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)
    return value, gradient


def _is_float(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def safe_sqrt(value: jax.Array) -> jax.Array:
    """Take a square root that is zero, with a zero derivative, at and below zero. NaN stays NaN."""
    flat = value <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, value)))


def safe_divide(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """Take a quotient that is zero, with a zero derivative, where `bottom` is zero."""
    empty = bottom == 0
    return jnp.where(empty, 0, top / jnp.where(empty, 1, bottom))
