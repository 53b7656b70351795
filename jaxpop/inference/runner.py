"""The one runner, under every loop of every stage: progress, time limits, Ctrl-C and checkpoints.

A stage is plain code that asks the runner for each of its loops in turn. On resuming, the plan runs
again from the top, and the loops that had finished answer from the checkpoint. A loop is known by
its place in that order, and so are its random numbers.

The time limit is a deadline under every kernel. A step that meets it is dropped, and its loop ends
on the state before. One that plainly would meet it is not begun, which leaves its time for checks.
"""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from jaxpop.core import deadline
from jaxpop.core.calls import call_began
from jaxpop.core.cautions import Caution
from jaxpop.core.codes import Code
from jaxpop.core.deadline import StoppedError
from jaxpop.core.devices import in_background, mention_idle_cores
from jaxpop.core.errors import require_positive
from jaxpop.inference.checkpoints import read_checkpoint, storable, write_checkpoint
from jaxpop.inference.job import Job
from jaxpop.inference.settings import Settings
from jaxpop.random.streams import Stream

CHECKPOINT_SECONDS = 5.0  # so little is lost, and yet writing takes little of the time
_STEPS_THAT_SHOW_A_PACE = 2  # since the first may compile
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left"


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


def require_time_limit(seconds: float) -> None:
    if seconds != np.inf:
        require_positive(time_limit=seconds)


class Runner:
    def __init__(
        self, job: Job, settings: Settings, progress_bar: Any, path: Path | None, time_limit: float
    ) -> None:
        self.job = job
        self.settings = settings
        self._began = call_began()
        #: Seconds from the start of the call, by which its work must be done.
        self.time_limit = min(time_limit, self.elapsed + deadline.seconds_left())
        self.interrupted = False
        self._progress_bar = progress_bar
        self._path = path
        self._identity = job.identity() if path else {}
        #: Each loop's state and the number of its next step, or None for one that could not begin.
        self._loops: list[Any] = read_checkpoint(path, self._identity) if path else []
        self.is_resumed = bool(self._loops)
        self._places = itertools.count()
        self._streams = map(job.stream.child, itertools.count(1))
        self._background: list[Future] = []
        self._saved_at = -np.inf
        #: The first loop that was cut short, and the further seconds that its pace called for.
        self._shortfall: tuple[str, float] | None = None

    @classmethod
    @contextlib.contextmanager
    def open(
        cls,
        job: Job,
        progress: bool = False,
        checkpoint: str | os.PathLike | None = None,
        settings: Settings | None = None,
        time_limit: float = np.inf,
    ) -> Iterator["Runner"]:
        from threadpoolctl import threadpool_limits
        from tqdm.auto import tqdm

        mention_idle_cores()
        hidden = None if progress else True  # None hides it only where there is no terminal
        bar = tqdm(desc=f"{job.method}: starting", disable=hidden, leave=False, bar_format=_BAR)
        # After each small product NumPy's idle threads spin, on the cores that the kernels need.
        with bar, threadpool_limits(1, "blas"):
            path = None if checkpoint is None else Path(checkpoint)
            runner = cls(job, settings or Settings(), bar, path, time_limit)
            try:
                with runner.until_share(1 - runner._checking_share):
                    yield runner
            finally:
                runner.wait()
                runner._save()

    def stream(self) -> Stream:
        """Return new random numbers. The job's child 0 is left for work before or after the run."""
        return next(self._streams)

    @property
    def elapsed(self) -> float:
        return deadline.now() - self._began

    def until_share(self, share: float) -> contextlib.AbstractContextManager:
        """Work until this share of the time limit has passed."""
        return deadline.until(self._began + share * self.time_limit)

    @property
    def _checking_share(self) -> float:
        least, most = self.settings.checking_time_share
        seconds = self.settings.checking_seconds
        return most if most * self.time_limit < seconds else max(least, seconds / self.time_limit)

    def checking(self) -> contextlib.AbstractContextManager:
        """Use the last of the time, which other work leaves for the checks of its result."""
        margin = self._checking_share * self.time_limit
        return deadline.until(self._began + self.time_limit, margin if margin < np.inf else 0)

    @property
    def why_it_stopped(self) -> Caution:
        """Say what cut the run short, and what would help."""
        if self.interrupted:
            return Code.STOPPED_BY_THE_USER()
        label, seconds = self._shortfall or ("checking the result", np.nan)
        need = Code.TIME_NEEDED(seconds=float(f"{seconds:.1g}")) if 1 < seconds < np.inf else ""
        return Code.STOPPED_BY_THE_LIMIT(seconds=self.time_limit, label=label, need=need)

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
    ) -> State:
        """Step until the state is finished, or the run must stop.

        A step must leave its old state usable.
        """
        place, stream = next(self._places), self.stream()
        self._progress_bar.set_description_str(f"{self.job.method}: {label}", refresh=False)
        self._progress_bar.reset(total=1)
        if place == len(self._loops):
            self._loops.append(None)
        began, opening = self.elapsed, self._loops[place]
        try:
            if opening is None:
                self._require_leave()
                self._keep(place, begin(stream.child(0)), 1)
                began, opening = self.elapsed, self._loops[place]
            self._advance(place, stream, step)
        except StoppedError:
            pass
        except KeyboardInterrupt:
            self.interrupted = True
        state, number = self._loops[place] or (None, 1)
        if not (state and state.is_finished) and not self._shortfall:
            gained = state.done - opening[0].done if state else 0
            pace = (self.elapsed - began) / gained if gained > 0 else np.nan
            self._shortfall = label, pace * (state.total - state.done) if state else np.nan
        if state is None or (number == 1 and not state.is_finished):
            raise StoppedError
        return state

    def _advance(self, place: int, stream: Stream, step: Callable) -> None:
        quickest = np.inf
        for n_timed in itertools.count():
            if deadline.now() - self._saved_at > CHECKPOINT_SECONDS:
                self._save()
            before, number = self._loops[place]
            if before.is_finished:
                return
            self._require_leave()
            if n_timed >= _STEPS_THAT_SHOW_A_PACE and quickest > deadline.seconds_left():
                return
            began = self.elapsed
            state = step(stream.child(number), before)
            self._keep(place, state, number + 1)
            self._progress_bar.update(min(state.done / state.total, 1) - self._progress_bar.n)
            quickest = min(quickest, self.elapsed - began)  # some steps compile, too
            if state.useful_from > state.done:
                needed = quickest * (state.useful_from - state.done) / (state.done - before.done)
                if needed > self.settings.hopeless_overrun * deadline.seconds_left():
                    return

    def _keep(self, place: int, state: LoopState, number: int) -> None:
        """Record a loop's state.

        Any later loops in a checkpoint rested on this one as it was, and so are dropped.
        """
        self._loops[place:] = [(state, number)]

    def _require_leave(self) -> None:
        if self.interrupted:
            raise StoppedError
        deadline.require_time()

    def _save(self) -> None:
        if self._path and any(self._loops):
            write_checkpoint(self._path, self._identity, self._loops)
        self._saved_at = deadline.now()
