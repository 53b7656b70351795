"""The one loop under every long method, which gives each progress, Ctrl-C and checkpoints."""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpop.base.calls import is_widened
from jaxpop.base.devices import float_type, mention_idle_cores
from jaxpop.data.counts import Counts
from jaxpop.methods.checkpoints import RunState, read_checkpoint, write_checkpoint
from jaxpop.methods.precision import check_before_fitting
from jaxpop.model.model import Model
from jaxpop.model.rehearsal import proposal_digest
from jaxpop.priors.describe import describe
from jaxpop.random.streams import Stream, as_key
from jaxpop.results.fit import INTERRUPTED

CHECKPOINT_SECONDS = 5.0


@dataclasses.dataclass(frozen=True)
class Job:
    """One call of a fitting method: all that decides its result."""

    method: str
    key: jax.Array
    model: Model
    priors: Mapping[str, Any]
    data: Counts
    settings: Mapping[str, Any]
    #: Any arrays that it starts from, which are too large to record.
    inherited: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        check_before_fitting(self.model, self.priors, self.data)

    def record(self) -> dict[str, Any]:
        """The fields that a Fit keeps of its call."""
        process = self.model.process
        network = getattr(process, "network", None)
        context: dict[str, Any] = {
            "process": type(process).__name__,
            "network": getattr(network, "text", None),
        }
        context |= {"shapes": self.model.shapes} if self.model.shapes else {}
        # A table that was added in Python is in neither the file nor the priors.
        if self.model.covariates.keys() <= self.priors.keys() and (text := self.model.file_text):
            context["model_file"] = text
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
        """What a checkpoint must share with this call to be resumed by it."""
        layout = (
            sorted(self.data.values),
            self.data.times.shape,
            describe(self.data.units),
            describe(self.data.covariates),
        )
        data = json.dumps([self.data.fingerprint(), *layout]).encode()
        digests = {"data": hashlib.sha256(data).hexdigest()}
        inherited = b"".join(np.asarray(each).tobytes() for each in self.inherited.values())
        digests["earlier fit"] = hashlib.sha256(inherited).hexdigest()
        # The same call is known for itself, whether or not it has moved to float64 by itself.
        with jax.enable_x64(False) if is_widened() else contextlib.nullcontext():
            digests["model"], record = self.model.traits.digest, self.record()
            if callable(proposal := self.settings.get("proposal")):
                digests["proposal"] = proposal_digest(self.model, proposal)
        record["settings"].pop("model_file", None)  # whose comments may change meanwhile
        return json.loads(json.dumps({**record, **digests}))

    def stream(self, task: int) -> Stream:
        """The random numbers for one task.

        The steps of `run` are the tasks 0, 1, 2 and so on. A method with such steps names its other
        tasks in a `_Task` enum that counts down from -1. The numbers decide seeded results.
        """
        return _root(as_key(self.key)).child(task)

    def streams_from(self, task: int) -> Iterator[Stream]:
        """Endless streams for a method's last task, whose number of calls is not known."""
        return map(self.stream, itertools.count(task, -1))

    def run(
        self,
        begin: Callable[[], RunState],
        step: Callable[[Stream, RunState], RunState],
        progress: bool,
        checkpoint: str | os.PathLike | None,
    ) -> RunState:
        """Step until done or interrupted. A step must leave the state it was given usable."""
        path = None if checkpoint is None else Path(checkpoint)
        identity = self.identity() if path else {}
        with progress_bar(self.method, progress) as bar:
            state = read_checkpoint(path, identity) or {**begin(), "number": 0}
            bar.set_description(self.method)
            saved_at = -np.inf
            try:
                while state["done"] < state["total"]:
                    if path and time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                        write_checkpoint(path, identity, state)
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
                    write_checkpoint(path, identity, state)
        return state


_root = jax.jit(Stream.from_key)


@contextlib.contextmanager
def progress_bar(method: str, shown: bool, layout: str | None = None) -> Iterator[Any]:
    """The setting in which a long method runs."""
    from threadpoolctl import threadpool_limits
    from tqdm.auto import tqdm

    mention_idle_cores()
    hidden = None if shown else True  # None hides it only where there is no terminal
    bar = tqdm(desc=f"{method}: starting", disable=hidden, leave=False, bar_format=layout)
    # After each small product NumPy's idle threads spin, on the cores that the kernels need.
    with bar, threadpool_limits(1, "blas"):
        yield bar


def interruption(state: RunState) -> list[str]:
    if state["done"] >= state["total"]:
        return []
    return [
        f"{INTERRUPTED} at {state['done']} of {state['total']}, and this is only what it had "
        "by then. With checkpoint=, repeating the call carries on from there."
    ]
