"""The one loop under every long method, which gives each progress, Ctrl-C and checkpoints."""

import dataclasses
import hashlib
import json
import os
import re
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.base.devices import float_type
from jaxpop.base.errors import JaxpopError
from jaxpop.base.files import atomic
from jaxpop.data.counts import Counts
from jaxpop.inference.fit import INTERRUPTED
from jaxpop.inference.priors import describe
from jaxpop.model.model import Model
from jaxpop.model.process import Schedule
from jaxpop.processes.simulate import run_paths
from jaxpop.random.streams import Stream, as_key

CHECKPOINT_VERSION = 1
CHECKPOINT_SECONDS = 5.0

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


@dataclasses.dataclass(frozen=True)
class Job:
    """One call of a fitting method: all that decides its result."""

    method: str
    key: jax.Array
    model: Model
    priors: Mapping[str, Any]
    data: Counts
    settings: Mapping[str, Any]

    def record(self) -> dict[str, Any]:
        """The fields that a Fit keeps of its call."""
        process = self.model.process
        network = getattr(process, "network", None)
        context: dict[str, Any] = {
            "process": type(process).__name__,
            "network": getattr(network, "text", None),
        }
        starts = self.data.n_units * len(set(self.model.first_counts.values()))
        context["scored_counts"] = self.data.n_counts - starts
        return {
            "method": self.method,
            "data": self.data,
            "priors": describe(self.priors),
            "settings": describe({**self.settings, **context, "precision": float_type().name}),
            "seed": np.asarray(jax.random.key_data(as_key(self.key))).tolist(),
        }

    def identity(self) -> dict[str, Any]:
        data = json.dumps([self.data.fingerprint(), describe(self.data.units)]).encode()
        digests = {"data": hashlib.sha256(data).hexdigest(), "model": model_digest(self.model)}
        return json.loads(json.dumps({"version": CHECKPOINT_VERSION, **self.record(), **digests}))

    def stream(self, purpose: int) -> Stream:
        """Streams below zero are for work before and after the numbered steps."""
        return _root(as_key(self.key)).child(purpose)

    def run(
        self,
        begin: Callable[[], RunState],
        step: Callable[[Stream, RunState], RunState],
        progress: bool,
        checkpoint: str | os.PathLike | None,
    ) -> RunState:
        """Step until done or interrupted. A step must leave the state it was given usable."""
        from threadpoolctl import threadpool_limits
        from tqdm.auto import tqdm

        path = None if checkpoint is None else Path(checkpoint)
        identity = self.identity() if path else {}
        bar = tqdm(desc=f"{self.method}: starting", disable=None if progress else True, leave=False)
        # After each small product NumPy's idle threads spin, on the cores that the kernels need.
        with bar, threadpool_limits(1, "blas"):
            state = _read(path, identity) if path and path.exists() else {**begin(), "number": 0}
            bar.set_description(self.method)
            saved_at = -np.inf
            try:
                while state["done"] < state["total"]:
                    if path and time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                        _write(path, identity, state)
                        saved_at = time.monotonic()
                    number = int(state["number"])
                    state = {**step(self.stream(number), dict(state)), "number": number + 1}
                    bar.total = int(state["total"])
                    bar.update(int(state["done"]) - bar.n)
            except KeyboardInterrupt:
                if not state["done"]:
                    raise
            finally:
                if path:
                    _write(path, identity, state)
        return state


_root = jax.jit(Stream.from_key)


def interruption(state: RunState) -> list[str]:
    if state["done"] >= state["total"]:
        return []
    return [
        f"{INTERRUPTED} at {state['done']} of {state['total']}, and this is only what it had "
        "by then. With checkpoint=, repeating the call carries on from there."
    ]


def _write(path: Path, identity: dict[str, Any], state: RunState) -> None:
    if jax.process_index() == 0:
        with atomic(path, overwrite=True) as partial, partial.open("wb") as file:
            np.savez(file, allow_pickle=False, identity=json.dumps(identity), **flatten(state))


def _read(path: Path, identity: dict[str, Any]) -> RunState:
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
            flat = dict(file)
        found = json.loads(str(flat.pop("identity")))
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise JaxpopError(
            f"The checkpoint {path} is truncated, damaged, or not a checkpoint. Delete it to "
            "start again."
        ) from error
    if different := [name for name in identity if found.get(name) != identity[name]]:
        raise JaxpopError(
            f"The checkpoint {path} is from a run with other {', '.join(different)}. Repeat that "
            "call exactly, or delete the file or name another to start again."
        )
    return unflatten(flat)
