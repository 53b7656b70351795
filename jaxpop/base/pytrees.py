"""Small helpers for the nested arrays that kernels take and return."""

import dataclasses
from typing import Any

import jax


def static() -> Any:
    """A dataclass field that is compiled in, so that each new value of it compiles afresh."""
    return dataclasses.field(metadata={"static": True})


def take(tree: Any, indices: jax.Array | int) -> Any:
    """The given rows of every array. The indices are trusted to be in range."""
    return jax.tree.map(lambda leaf: leaf.at[indices].get(mode="promise_in_bounds"), tree)
