"""Keeping the states of a run in a file that only the same call may resume."""

import dataclasses
import functools
import hashlib
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import numpyro

from jaxpop.core.calls import is_widened, prefer_float64
from jaxpop.core.errors import JaxpopError
from jaxpop.core.files import atomic

Record = TypeVar("Record", bound=type)
_STORABLE: dict[str, type] = {}


def storable(record: Record) -> Record:
    """Let a state hold this dataclass or named tuple. A file can ask for no other class."""
    _STORABLE[f"{record.__module__}.{record.__qualname__}"] = record
    return record


def flatten(state: Any) -> dict[str, np.ndarray]:
    """Return a state as numbered arrays, and under "layout" the JSON that says where each goes."""
    arrays: dict[str, np.ndarray] = {}
    names = {record: name for name, record in _STORABLE.items()}

    def layout(value: Any) -> Any:
        if type(value) in names:
            fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
            return {"record": names[type(value)], "fields": layout(fields)}
        if isinstance(value, Mapping):
            return {"dict": {name: layout(each) for name, each in value.items()}}
        if type(value) in (tuple, list):
            return [layout(each) for each in value]
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            name = f"array_{len(arrays)}"
            arrays[name] = np.asarray(value)
            return {"array": name}
        return value

    text = json.dumps(layout(state))
    return arrays | {"layout": np.array(text)}


def unflatten(arrays: Mapping[str, np.ndarray]) -> Any:
    """Rebuild what `flatten` was given, with a tuple for each list."""

    def build(layout: Any) -> Any:
        match layout:
            case {"record": name, "fields": fields}:
                return _STORABLE[name](**build(fields))
            case {"dict": entries}:
                return {name: build(each) for name, each in entries.items()}
            case {"array": name}:
                return np.array(arrays[name])[()]
            case list():
                return tuple(map(build, layout))
        return layout

    return build(json.loads(str(arrays["layout"])))


@functools.cache
def code_digest() -> str:
    """Digest the code that runs a model. Models' digests can be compared only within one."""
    hashed = hashlib.sha256(f"{jax.__version__} {numpyro.__version__}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        hashed.update(path.read_bytes())
    return hashed.hexdigest()


def write_checkpoint(path: Path, identity: dict[str, Any], states: list[Any]) -> None:
    stamped = json.dumps({"version": code_digest(), "is_widened": is_widened(), **identity})
    if jax.process_index() == 0:
        with atomic(path, overwrite=True) as partial, partial.open("wb") as file:
            np.savez(file, allow_pickle=False, identity=stamped, **flatten(states))


def read_checkpoint(path: Path, identity: dict[str, Any]) -> list[Any]:
    """Return the states to carry on from, if there are any."""
    if not path.exists():
        return []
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
    return list(unflatten(flat)) if found["is_widened"] == is_widened() else []
