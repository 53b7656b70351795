"""Filtering with particles that each carry their own parameters, as `if2` and `sis` do."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.pytrees import take
from jaxpop.likelihoods.particle.cloud import Cloud, ParticleFilter, StepReport
from jaxpop.likelihoods.particle.passes import pass_streams, run_pass
from jaxpop.model.process import Params
from jaxpop.model.series import Series
from jaxpop.random.streams import Stream

Perturb = Callable[[Stream, jax.Array, jax.Array | None], jax.Array]
"""`perturb(stream, u, index)` moves the parameters before a time, or with no index a start."""


class Swarm(NamedTuple):
    cloud: Cloud
    u: jax.Array  # (coordinates, particles)


@dataclasses.dataclass(frozen=True)
class _SwarmStepper:
    """Perturb, assimilate, then resample, so that the parameters end each time unweighted."""

    particle_filter: ParticleFilter
    params_of: Callable[[jax.Array], Params]
    perturb: Perturb
    unit_number: jax.Array
    unit_stream: Stream

    @property
    def n_particles(self) -> int:
        return self.particle_filter.n_particles

    def _params(self, u: jax.Array) -> Params:
        tables = jax.vmap(self.params_of, in_axes=1)(u)
        return {
            name: table[:, self.unit_number] if table.ndim > 1 else table
            for name, table in tables.items()
        }

    def start(self, stream: Stream, u: jax.Array, unit: Series) -> Swarm:
        u = self.perturb(self.unit_stream.fold(2), u, None)
        return Swarm(self.particle_filter.start(stream, self._params(u), unit), u)

    def step(
        self, stream: Stream, swarm: Swarm, _: Any, unit: Series, index: jax.Array
    ) -> tuple[Swarm, StepReport, jax.Array]:
        # A short unit is padded with repeats of its last time, at which nothing may move.
        is_new_time = unit.times[index] > jnp.where(index > 0, unit.times[index - 1], -jnp.inf)
        moved = self.perturb(self.unit_stream.fold(1).fold(index), swarm.u, index)
        u = jnp.where(is_new_time, moved, swarm.u)
        cloud, step = self.particle_filter.assimilate(
            stream, swarm.cloud, self._params(u), unit, index
        )
        cloud, ancestors = self.particle_filter.resample(stream, cloud)
        return Swarm(cloud, jnp.stack(take(list(u), ancestors))), step, ancestors


def filter_swarm(
    particle_filter: ParticleFilter,
    stream: Stream,
    u: jax.Array,
    series: Series,
    params_of: Callable[[jax.Array], Params],
    perturb: Perturb,
    record: Callable[[jax.Array, StepReport], Any],
) -> tuple[jax.Array, Any]:
    """Filter each unit in turn, passing the parameters on from one to the next.

    `u` is (coordinates, particles), and `params_of` reads one column. Returns the last `u`, and
    `record(u, report)` for each unit and time.
    """

    def one_unit(u: jax.Array, number: jax.Array) -> tuple:
        unit, own = take(series, number), stream.fold(number)
        finished = run_pass(
            _SwarmStepper(particle_filter, params_of, perturb, number, own),
            pass_streams(own.fold(0), unit),
            u,
            unit,
            lambda swarm, step, _: record(swarm.u, step),
        )
        return finished.particles.u, finished.records

    return jax.lax.scan(one_unit, u, jnp.arange(len(series.times)))
