"""Small helpers for the nested arrays that kernels take and return."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np


def static() -> Any:
    """Declare a dataclass field that is compiled in,
    so that each new value of it compiles afresh.
    """
    return dataclasses.field(metadata={"static": True})


def take(tree: Any, indices: jax.Array | int) -> Any:
    """Return the given rows of every array. The indices are trusted to be in range."""
    return jax.tree.map(lambda leaf: leaf.at[indices].get(mode="promise_in_bounds"), tree)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree as one array of each type, for a driver that passes it to a kernel many times.

    Each call copies each of its arrays to each device, which can take longer than the kernel.
    """

    arrays: dict[str, Any]
    structure: Any = static()
    #: For each leaf: its type, its shape, and where it begins in the array of that type.
    places: tuple[tuple[str, tuple[int, ...], int], ...] = static()

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        parts: dict[str, list[np.ndarray]] = {}
        places = []
        for leaf in map(np.asarray, leaves):
            earlier = parts.setdefault(leaf.dtype.name, [])
            places.append((leaf.dtype.name, leaf.shape, sum(map(len, earlier))))
            earlier.append(leaf.ravel())
        return cls({k: np.concatenate(each) for k, each in parts.items()}, structure, tuple(places))

    def unpacked(self) -> Any:
        leaves = [
            self.arrays[dtype][start : start + math.prod(shape)].reshape(shape)
            for dtype, shape, start in self.places
        ]
        return jax.tree.unflatten(self.structure, leaves)
