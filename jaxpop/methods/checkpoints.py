"""The state of a long run, and keeping it in a file that only the same call may resume."""

import hashlib
import json
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import float_type
from jaxpop.base.errors import JaxpopError
from jaxpop.base.files import atomic
from jaxpop.model.model import Model
from jaxpop.model.process import Schedule
from jaxpop.processes.simulate import run_paths
from jaxpop.random.streams import Stream

CHECKPOINT_VERSION = 2
"""Raise this when the names or the meaning of a method's state change."""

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


def model_digest(model: Model) -> str:
    """A digest of what the model computes, since its functions cannot be compared or stored."""

    def run(p: dict[str, jax.Array], t: jax.Array) -> Any:
        stream = Stream(*jnp.zeros((2, 1), jnp.uint32))
        return run_paths(model, stream, p, Schedule(t, t, t[None]), dict.fromkeys(model.initial, t))

    traced = jax.make_jaxpr(run)(
        dict.fromkeys(model.parameters, np.ones((), float_type())), jnp.ones(())
    )
    text = re.sub(
        r"0x[0-9a-f]+", "", f"{traced}{model.t0}{[np.asarray(c).tolist() for c in traced.consts]}"
    )
    return hashlib.sha256(text.encode()).hexdigest()


def write_checkpoint(path: Path, identity: dict[str, Any], state: RunState) -> None:
    stamped = json.dumps({"version": CHECKPOINT_VERSION, **identity})
    if jax.process_index() == 0:
        with atomic(path, overwrite=True) as partial, partial.open("wb") as file:
            np.savez(file, allow_pickle=False, identity=stamped, **flatten(state))


def read_checkpoint(path: Path, identity: dict[str, Any]) -> RunState:
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
            flat = dict(file)
        found = json.loads(str(flat.pop("identity")))
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise JaxpopError(
            f"The checkpoint {path} is truncated, damaged, or not a checkpoint. Delete it to "
            "start again."
        ) from error
    if found.get("version") != CHECKPOINT_VERSION:
        raise JaxpopError(
            f"The checkpoint {path} is from another version of jaxpop, and is left as it is. "
            "Finish the run with that version, or name another file to start again."
        )
    if different := [name for name in identity if found.get(name) != identity[name]]:
        raise JaxpopError(
            f"The checkpoint {path} is from a run with other {', '.join(different)}. Repeat that "
            "call exactly, or delete the file or name another to start again."
        )
    return unflatten(flat)
