"""The process of a model that has none."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.core.errors import JaxpopError
from jaxpop.model import cost
from jaxpop.model.process import Params, Process, SampledBlock, Schedule, State, step_through
from jaxpop.random.streams import Stream


@dataclasses.dataclass(frozen=True)
class NoProcess(Process):
    """The state stays as it starts, as in a closed population. It can be counted at any times."""

    costly = False

    def by_key(self, key: jax.Array, x: State, p: Params, t: jax.Array) -> State:
        return x

    def sample(
        self, stream: Stream, x: State, p: Params, schedule: Schedule, reset: tuple[str, ...]
    ) -> SampledBlock:
        return step_through(lambda x, *_: (x, jnp.int32(0), jnp.int32(0)), x, schedule, reset)

    def trace(self, x: State, p: Params, reset: tuple[str, ...]) -> State:
        if reset:
            raise JaxpopError("With no process, no state tallies anything. Leave out reset.")
        return dict(x)

    def require_tallies(self, reset: tuple[str, ...], shapes: Mapping[str, Any], p: Params) -> None:
        return

    def is_deterministic(self, x: State, p: Params) -> bool:
        return True

    def reads_clock(self, x: State, p: Params) -> bool:
        return False

    def work(self, load: cost.Workload) -> float:
        return 0.0
