"""Arrays as named single numbers: `A[0,1]` is one element of `A`.

Kernels batch parameters and counts over paths, units and draws. They can do that in one way for
all models because each name holds one number, and arrays are rebuilt only for a user's function.
"""

import itertools
import math
import re
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxpop.core.errors import JaxpopError, require_choice

Shape = tuple[int, ...]
_ELEMENT = re.compile(r"(.+)\[(\d+(?:, ?\d+)*)\]")
#: By its first element, each of JAX's arrays that has been split, with its elements. XLA would not
#: notice that stacking them again undoes that, and would run a kernel for each.
_sources: dict[int, tuple[Any, list[weakref.ref]]] = {}


def element_name(name: str, index: Shape) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def element_names(name: str, shape: Shape) -> list[str]:
    """Name an array's elements, in row-major order. A single number keeps its own name."""
    return [element_name(name, index) for index in np.ndindex(shape)]


def split_element(name: str) -> tuple[str, Shape]:
    """Return the array's name and the index, which is empty for a plain name."""
    match = _ELEMENT.fullmatch(name) if name.endswith("]") else None
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (name, ())


def shapes_implied(names: Iterable[str]) -> dict[str, Shape]:
    """Return the smallest shape that holds the named elements, for each array among these names."""
    shapes: dict[str, Shape] = {}
    for array, index in map(split_element, names):
        if index:
            pairs = itertools.zip_longest(shapes.get(array, ()), index, fillvalue=0)
            shapes[array] = tuple(max(size, place + 1) for size, place in pairs)
    return shapes


def as_elements(arrays: Mapping[str, Any], shapes: Mapping[str, Shape]) -> dict[str, Any]:
    """Split the last axes of each array that has an entry in `shapes`."""
    elements = {}
    for name, value in arrays.items():
        shape = shapes.get(name, ())
        parts = [value[(..., *index)] if index else value for index in np.ndindex(shape)]
        elements |= dict(zip(element_names(name, shape), parts, strict=True))
        if shape and np.shape(value) == shape and hasattr(value, "aval"):
            _sources[id(parts[0])] = value, list(map(weakref.ref, parts))
            weakref.finalize(parts[0], _sources.pop, id(parts[0]), None)
    return elements


def whole_arrays(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """Return each array whose elements are all among these single numbers."""
    import jax.numpy as jnp  # only here, so that reading a file need not wait for JAX

    arrays = {}
    for name, shape in shapes_implied(numbers).items():
        parts = element_names(name, shape)
        if name not in numbers and all(part in numbers for part in parts):
            own = [numbers[part] for part in parts]
            source, split = _sources.get(id(own[0]), (None, []))
            is_intact = list(map(id, own)) == [id(each()) for each in split]
            arrays[name] = (source if is_intact else jnp.stack(own)).reshape(shape)
    return arrays


def pack(parts: Mapping[str, Any], shapes: Mapping[str, Shape]) -> Any:
    """Return these arrays end to end, as one vector."""
    import jax.numpy as jnp

    rows = [jnp.broadcast_to(parts[name], shape).ravel() for name, shape in shapes.items()]
    return jnp.concatenate(rows) if rows else jnp.zeros(0)


def unpack(vector: Any, shapes: Mapping[str, Shape]) -> dict[str, Any]:
    """Return the arrays that the start of a vector holds."""
    ends = itertools.accumulate(map(math.prod, shapes.values()))
    return {
        name: vector[end - math.prod(shape) : end].reshape(shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def read_element(tables: Mapping[str, Any], name: str, n_axes: int, what: str) -> np.ndarray:
    """Return a table, or one element of it. Its own axes are those after the first `n_axes`."""
    array, index = (name, ()) if name in tables else split_element(str(name))
    require_choice(what, array, tables)
    table: Any = np.asarray(tables[array])
    shape = table.shape[n_axes:]
    if index and (len(index) != len(shape) or np.any(np.greater_equal(index, shape))):
        raise JaxpopError(f"{array!r} has the shape {shape}, so {name!r} is no element of it.")
    return table[(..., *index)]
