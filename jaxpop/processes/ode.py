"""The deterministic rate equations of a network."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxpop.core.status import flag_large
from jaxpop.model.process import Params, SampledBlock, Schedule, State, each_path, step_through
from jaxpop.processes.equations import MomentEquations, equations_of
from jaxpop.processes.integrate import SolvedProcess
from jaxpop.processes.thresholds import require_crossable
from jaxpop.random.streams import Stream


@dataclasses.dataclass(frozen=True)
class ODE(SolvedProcess):
    """The network without noise. The solve restarts at each switch and each threshold."""

    @property
    def equations(self) -> MomentEquations:
        return equations_of(self.network, None)

    def trace(self, x: State, p: Params, reset: tuple[str, ...]) -> None:
        super().trace(x, p, reset)
        require_crossable(self.network)

    def drawing(self, p: Params, stream: Stream) -> Params:
        return p  # each draw takes its mean

    def is_deterministic(self, x: State, p: Params) -> bool:
        return True

    def sample(
        self, stream: Stream, x: State, p: Params, schedule: Schedule, reset: tuple[str, ...]
    ) -> SampledBlock:
        species = self.network.species

        def advance(x: State, _: jax.Array, start: jax.Array, end: jax.Array) -> tuple:
            vectors = jnp.stack([x[name] for name in species], axis=1)
            y, status = each_path(
                lambda p, y: self.solve(self.equations, y, p, start, end), p, vectors
            )
            # The solver's error can leave a vanishing population a hair below zero.
            y = jnp.where((y < 0) & (y > -100 * self.atol), 0, y)
            status = flag_large(status, y.max(axis=1))
            return dict(zip(species, y.T, strict=True)), status, jnp.ones_like(status)

        return step_through(advance, x, schedule, reset)
