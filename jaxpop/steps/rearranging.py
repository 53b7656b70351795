"""Following the elements of arrays through the equations that only move them about."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpop.core.interpreting import applied, array_type


def _broadcast(array: np.ndarray, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    return np.broadcast_to(array.reshape([sizes.get(k, 1) for k in range(len(shape))]), shape)


def _slice(array: np.ndarray, start_indices: tuple, limit_indices: tuple, strides: Any) -> Any:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * array.ndim), ...)
    return array[index]


def _unstack(array: np.ndarray, axis: int) -> list[np.ndarray]:
    rows = np.moveaxis(array, axis, 0)
    return [rows[k, ...] for k in range(len(rows))]


def _reshape(array: np.ndarray, new_sizes: tuple, dimensions: Any, **_: Any) -> np.ndarray:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


#: NumPy does these at once. JAX would compile each.
_BY_NUMPY: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "copy": lambda array: array,
    "reshape": _reshape,
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, dimensions: array.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": _unstack,
}
#: For the others, the places of the operands that are indices.
_INDICES = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "pad": slice(0, 0),
    "scatter": slice(1, 2),
    "tile": slice(0, 0),
}
REARRANGING = frozenset({*_BY_NUMPY, *_INDICES})


def index_places(equation: core.JaxprEqn) -> range:
    """Return the places of the operands that say where the others' elements go."""
    return range(len(equation.invars))[_INDICES.get(equation.primitive.name, slice(0, 0))]


def rearranged(
    equation: core.JaxprEqn, operands: Sequence[Any], number_of: Callable[[Any], Any]
) -> list[np.ndarray] | None:
    """Apply an equation to arrays of any objects, or return None if it does more than move them.

    `number_of` gives the value of an operand that is an index, or None if that is not fixed.
    """
    name = equation.primitive.name
    if name in _BY_NUMPY:
        results = _BY_NUMPY[name](*operands, **equation.params)
        return results if equation.primitive.multiple_results else [results]
    indices = {k: number_of(operands[k]) for k in index_places(equation)}
    if name not in _INDICES or any(index is None for index in indices.values()):
        return None
    pool: list[Any] = []
    numbered = []
    for k, operand in enumerate(operands):
        if k in indices:
            numbered.append(np.asarray(indices[k], array_type(equation.invars[k]).dtype))
        else:
            numbered.append(len(pool) + np.arange(operand.size, dtype=np.int32))
            numbered[-1] = numbered[-1].reshape(operand.shape)
            pool.extend(operand.ravel())
    if name == "gather":  # whose filling for an index out of range must show as no place
        equation = equation.replace(params={**equation.params, "fill_value": -1})
    with jax.core.eval_context():
        places = np.asarray(applied(equation, numbered)[0])
    return None if (places < 0).any() else [np.fromiter(pool, object)[places, ...]]
