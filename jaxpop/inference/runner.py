"""The one runner, under every loop of every stage: progress, time limits, Ctrl-C and checkpoints.

A stage is plain code that asks the runner for each of its loops in turn. On resuming, the plan runs
again from the top, and the loops that had finished answer from the checkpoint. A loop is known by
its place in that order, and so are its random numbers.
"""

import contextlib
import dataclasses
import itertools
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from jaxpop.core.devices import in_background, mention_idle_cores
from jaxpop.inference.checkpoints import read_checkpoint, storable, write_checkpoint
from jaxpop.inference.job import Job
from jaxpop.inference.settings import Settings
from jaxpop.random.streams import Stream

CHECKPOINT_SECONDS = 5.0  # so little is lost, and yet writing takes little of the time
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"


class StoppedError(Exception):
    """Time ran out, or the user interrupted, before a loop had anything to show."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class LoopState:
    """What a loop carries from step to step. Any subclass can be kept in a checkpoint."""

    done: Any = 0
    total: Any = 1
    #: If it is of no use until so much is done, it is given up once that is plainly too late.
    useful_from: float = 0

    def __init_subclass__(cls) -> None:
        storable(cls)

    @property
    def is_finished(self) -> bool:
        return bool(self.done >= self.total)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


@dataclasses.dataclass(frozen=True)
class _Result(LoopState):
    value: Any


State = TypeVar("State", bound=LoopState)
Value = TypeVar("Value")


class Runner:
    def __init__(self, job: Job, settings: Settings, progress_bar: Any, path: Path | None) -> None:
        self.job = job
        self.settings = settings
        #: Seconds from the start, after which no loop takes another step.
        self.time_limit = np.inf
        self.interrupted = False
        self._progress_bar = progress_bar
        self._path = path
        self._identity = job.identity() if path else {}
        #: Each loop's state and the number of its next step, or None for one that could not begin.
        self._loops: list[Any] = read_checkpoint(path, self._identity) if path else []
        self._places = itertools.count()
        self._streams = map(job.stream.child, itertools.count(1))
        self._background: list[Future] = []
        self._began = time.monotonic()
        self._saved_at = -np.inf

    @classmethod
    @contextlib.contextmanager
    def open(
        cls,
        job: Job,
        progress: bool = False,
        checkpoint: str | os.PathLike | None = None,
        settings: Settings | None = None,
    ) -> Iterator["Runner"]:
        from threadpoolctl import threadpool_limits
        from tqdm.auto import tqdm

        mention_idle_cores()
        hidden = None if progress else True  # None hides it only where there is no terminal
        bar = tqdm(desc=f"{job.method}: starting", disable=hidden, leave=False, bar_format=_BAR)
        # After each small product NumPy's idle threads spin, on the cores that the kernels need.
        with bar, threadpool_limits(1, "blas"):
            path = None if checkpoint is None else Path(checkpoint)
            runner = cls(job, settings or Settings(), bar, path)
            try:
                yield runner
            finally:
                runner.wait()
                runner._save()

    def stream(self) -> Stream:
        """Return new random numbers. The job's child 0 is left for work before or after the run."""
        return next(self._streams)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @contextlib.contextmanager
    def limited_to(self, seconds: float) -> Iterator[None]:
        usual = self.time_limit
        self.time_limit = seconds
        try:
            yield
        finally:
            self.time_limit = usual

    def patiently(self, is_needed: bool = True) -> contextlib.AbstractContextManager:
        """Run past a short limit, for what must be done if there is to be any answer."""
        return self.limited_to(max(self.time_limit, self.settings.patience * is_needed))

    def in_overtime(self, is_needed: bool = True) -> contextlib.AbstractContextManager:
        """Run on from now whatever the limit, for the last stage of work that is all but done."""
        overtime = self.elapsed + self.settings.patience
        return self.limited_to(max(self.time_limit, overtime * is_needed))

    def meanwhile(self, task: Callable[[], Any]) -> None:
        """Run a task on a spare core, until `wait` is called."""
        self._background.append(in_background(task))

    def wait(self) -> None:
        wait(self._background)

    def once(self, label: str, compute: Callable[[Stream], Value]) -> Value:
        """Run a loop of one step. The `label` is only shown."""
        return self.repeat(label, lambda stream: _Result(compute(stream), done=1)).value

    def repeat(
        self,
        label: str,
        begin: Callable[[Stream], State],
        step: Callable[[Stream, State], State] = lambda _, state: state,
        patient_until: float = 0,
    ) -> State:
        """Step until the state is finished, or the run must stop.

        It works `patiently` until that much is done. A step must leave its old state usable.
        """
        place, stream = next(self._places), self.stream()
        self._progress_bar.set_description_str(f"{self.job.method}: {label}", refresh=False)
        self._progress_bar.reset(total=1)
        if place == len(self._loops):
            self._loops.append(None)
        if self._loops[place] is None:
            if self._must_stop(patient_until > 0):
                raise StoppedError
            self._keep(place, begin(stream.child(0)), 1)
        try:
            self._advance(place, stream, step, patient_until)
        except KeyboardInterrupt:
            self.interrupted = True
        state, number = self._loops[place]
        if number == 1 and not state.is_finished:
            raise StoppedError
        return state

    def _advance(self, place: int, stream: Stream, step: Callable, patient_until: float) -> None:
        quickest = np.inf
        while True:
            if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
                self._save()
            before, number = self._loops[place]
            if before.is_finished or self._must_stop(before.done < patient_until):
                return
            began = self.elapsed
            state = step(stream.child(number), before)
            self._keep(place, state, number + 1)
            self._progress_bar.update(min(state.done / state.total, 1) - self._progress_bar.n)
            quickest = min(quickest, self.elapsed - began)  # some steps compile, too
            if state.useful_from > state.done >= patient_until:
                needed = quickest * (state.useful_from - state.done) / (state.done - before.done)
                if needed > self.settings.hopeless_overrun * (self.time_limit - self.elapsed):
                    return

    def _keep(self, place: int, state: LoopState, number: int) -> None:
        """Record a loop's state.

        Any later loops in a checkpoint rested on this one as it was, and so are dropped.
        """
        self._loops[place:] = [(state, number)]

    def _must_stop(self, is_patient: bool) -> bool:
        with self.patiently(is_patient):
            return self.interrupted or self.elapsed > self.time_limit

    def _save(self) -> None:
        if self._path and any(self._loops):
            write_checkpoint(self._path, self._identity, self._loops)
        self._saved_at = time.monotonic()
