"""The state of a long run, and keeping it in a file that only the same call may resume."""

import functools
import hashlib
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import jax
import numpy as np
import numpyro

from jaxpop.base.calls import is_widened, prefer_float64
from jaxpop.base.errors import JaxpopError
from jaxpop.base.files import atomic

RunState = dict[str, Any]
"""Nested dicts of arrays. `done` and `total` measure progress, and the run ends when they meet."""


def flatten(state: Mapping[str, Any], prefix: str = "") -> dict[str, np.ndarray]:
    flat = {}
    for name, value in state.items():
        path = prefix + quote(name, safe="")
        flat |= (
            flatten(value, f"{path}:") if isinstance(value, Mapping) else {path: np.asarray(value)}
        )
    return flat


def unflatten(flat: Mapping[str, np.ndarray]) -> RunState:
    state: RunState = {}
    for path, value in flat.items():
        *parents, name = map(unquote, path.split(":"))
        node = state
        for parent in parents:
            node = node.setdefault(parent, {})
        node[name] = value[()] if value.ndim == 0 else np.array(value)
    return state


@functools.cache
def code_digest() -> str:
    """A digest of the code that runs a model. Models' digests can be compared only within one."""
    hashed = hashlib.sha256(f"{jax.__version__} {numpyro.__version__}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        hashed.update(path.read_bytes())
    return hashed.hexdigest()


def write_checkpoint(path: Path, identity: dict[str, Any], state: RunState) -> None:
    stamped = json.dumps({"version": code_digest(), "is_widened": is_widened(), **identity})
    if jax.process_index() == 0:
        with atomic(path, overwrite=True) as partial, partial.open("wb") as file:
            np.savez(file, allow_pickle=False, identity=stamped, **flatten(state))


def read_checkpoint(path: Path | None, identity: dict[str, Any]) -> RunState:
    """The state to carry on from, which is empty if there is none."""
    if path is None or not path.exists():
        return {}
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
            flat = dict(file)
        found = json.loads(str(flat.pop("identity")))
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise JaxpopError(
            f"The checkpoint {path} is truncated, damaged, or not a checkpoint. Delete it to "
            "start again."
        ) from error
    if found.get("version") != code_digest():
        raise JaxpopError(
            f"The checkpoint {path} is from another version of jaxpop, JAX or NumPyro, and is "
            "left as it is. Finish the run with that version, or name another file to start again."
        )
    if found["is_widened"] and not is_widened():
        prefer_float64()
    if different := [name for name in identity if found.get(name) != identity[name]]:
        raise JaxpopError(
            f"The checkpoint {path} is from a run with other {', '.join(different)}. Repeat that "
            "call exactly, or delete the file or name another to start again."
        )
    # This same call has since found float32 too coarse, so its work in that is of no use.
    return unflatten(flat) if found["is_widened"] == is_widened() else {}
