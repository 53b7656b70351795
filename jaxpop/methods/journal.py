"""The stages of a long run, kept so that the same call can pick up where it stopped.

A method with stages is written as plain code that asks its journal for each in turn. On resuming,
that code runs again from the top, and the finished stages answer from the checkpoint.
"""

import contextlib
import itertools
import os
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxpop.methods import driver
from jaxpop.methods.checkpoints import RunState, read_checkpoint, write_checkpoint
from jaxpop.methods.driver import Job
from jaxpop.random.streams import Stream

USUAL_TIME_LIMIT = 300.0
_HOPELESS = 2  # times the time that is left, since a forecast of the work is rough
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"


class StoppedError(Exception):
    """Time ran out, or the user interrupted, before a stage had anything to show."""


def is_finished(state: RunState) -> bool:
    return bool(state["done"] >= state["total"])


class Journal:
    def __init__(self, job: Job, progress_bar: Any, path: Path | None) -> None:
        self.job, self._progress_bar, self._path = job, progress_bar, path
        self._identity = job.identity() if path else {}
        self._stages = read_checkpoint(path, self._identity)
        self._began, self._saved_at = time.monotonic(), -np.inf
        #: Seconds from the start, after which no stage takes another step.
        self.time_limit = np.inf
        self.interrupted = False

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, job: Job, progress: bool, checkpoint: str | os.PathLike | None
    ) -> Iterator["Journal"]:
        with driver.progress_bar(job.method, progress, _BAR) as progress_bar:
            journal = cls(job, progress_bar, None if checkpoint is None else Path(checkpoint))
            try:
                yield journal
            finally:
                journal._save()

    @contextlib.contextmanager
    def limited_to(self, seconds: float) -> Iterator[None]:
        usual, self.time_limit = self.time_limit, seconds
        try:
            yield
        finally:
            self.time_limit = usual

    def patiently(self) -> contextlib.AbstractContextManager:
        """For what must be done if there is to be any answer, however short the time limit."""
        return self.limited_to(max(self.time_limit, USUAL_TIME_LIMIT))

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def _must_stop(self, is_patient: bool) -> bool:
        with self.patiently() if is_patient else contextlib.nullcontext():
            return self.interrupted or self.elapsed > self.time_limit

    def stream(self, name: str) -> Stream:
        return self.job.stream(zlib.crc32(name.encode()) >> 1)

    def once(self, name: str, label: str, compute: Callable[[Stream], RunState]) -> RunState:
        """A stage of one step. `name` must differ from every other's, and `label` is shown."""
        return self.repeat(name, label, lambda stream: compute(stream) | {"done": 1, "total": 1})

    def repeat(
        self,
        name: str,
        label: str,
        begin: Callable[[Stream], RunState],
        step: Callable[[Stream, RunState], RunState] = lambda _, state: state,
        patient_until: float = 0,
    ) -> RunState:
        """Step until `done` reaches `total`, or the run must stop.

        It works `patiently` until that much is done. It gives up early if the state is "useless
        until" a point that is far beyond the time limit. A step must leave its old state usable.
        """
        stream, progress_bar = self.stream(name), self._progress_bar
        progress_bar.set_description_str(f"{self.job.method}: {label}", refresh=False)
        progress_bar.reset(total=1)
        if name not in self._stages:
            if self._must_stop(patient_until > 0):
                raise StoppedError
            self._stages[name] = {**begin(stream.child(0)), "number": 1}
        quickest = np.inf
        try:
            for number in itertools.count(int(self._stages[name]["number"])):
                if time.monotonic() - self._saved_at > driver.CHECKPOINT_SECONDS:
                    self._save()
                state = self._stages[name]
                if is_finished(state) or self._must_stop(state["done"] < patient_until):
                    break
                began, earlier = self.elapsed, state["done"]
                state = step(stream.child(number), dict(state))
                self._stages[name] = {**state, "number": number + 1}
                progress_bar.update(min(state["done"] / state["total"], 1) - progress_bar.n)
                if state.get("useless until", 0) > state["done"] >= patient_until:
                    n_steps = (state["useless until"] - state["done"]) / (state["done"] - earlier)
                    quickest = min(quickest, self.elapsed - began)  # some steps compile, too
                    if n_steps * quickest > _HOPELESS * (self.time_limit - self.elapsed):
                        break
        except KeyboardInterrupt:
            self.interrupted = True
        state = self._stages[name]
        if state["number"] == 1 and not is_finished(state):
            raise StoppedError
        return state

    def _save(self) -> None:
        if self._path:
            write_checkpoint(self._path, self._identity, self._stages)
        self._saved_at = time.monotonic()
