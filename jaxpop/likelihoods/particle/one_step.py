"""Counts simulated one step ahead of a particle filter, before it has seen the real ones."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.pytrees import take
from jaxpop.likelihoods.particle.cloud import Cloud, ParticleFilter, StepReport
from jaxpop.likelihoods.particle.passes import pass_streams, run_pass
from jaxpop.model.model import Model
from jaxpop.model.observation import draw_series
from jaxpop.model.process import Params, State
from jaxpop.model.series import Series
from jaxpop.random.streams import Stream


class Simulated(NamedTuple):
    """Draws of an observed variable, and the mean of the law behind each, or else the draw."""

    counts: Any
    means: Any


def simulate_counts(
    model: Model, stream: Stream, x: State, p: Params, t: jax.Array, series: Iterable[str]
) -> dict[str, Simulated]:
    """Draw one count of each series from one path's state.

    `p` holds the unit's known values too.
    """
    drawn = draw_series(stream, model.laws(x, p, t), series)
    return {
        name: Simulated(count, jnp.where(jnp.isfinite(mean), mean, count))
        for name, (count, mean) in drawn.items()
    }


class _Ahead(NamedTuple):
    cloud: Cloud
    simulated: dict[str, Simulated]


@dataclasses.dataclass(frozen=True)
class _PredictingStepper:
    """A filter that sends scouts ahead at each time, since its own particles may be guided."""

    particle_filter: ParticleFilter
    n_scouts: int

    @property
    def n_particles(self) -> int:
        return self.particle_filter.n_particles

    def start(self, stream: Stream, p: Params, unit: Series) -> _Ahead:
        blank = Simulated(*jnp.zeros((2, self.n_scouts)))
        return _Ahead(
            self.particle_filter.start(stream, p, unit), dict.fromkeys(unit.counts, blank)
        )

    def step(
        self, stream: Stream, before: _Ahead, p: Params, unit: Series, index: jax.Array
    ) -> tuple[_Ahead, StepReport, jax.Array]:
        model, n, n_scouts = self.particle_filter.model, self.n_particles, self.n_scouts
        cloud, ancestors = self.particle_filter.resample(stream, before.cloud)
        # The filter uses the children of its stream up to n, and one more for each reset state.
        own = stream.fold(n + len(model.reset) + 1)
        moving, counting = own.fold(0), own.fold(1).split((n_scouts,))
        chosen = take(cloud, jnp.arange(n_scouts) * n // n_scouts)
        scouts, _ = ParticleFilter(model, n_scouts).assimilate(
            moving, chosen, p, unit._replace(counts={}), index
        )
        simulated = jax.vmap(
            lambda lane, x: simulate_counts(
                model, lane, x, {**p, **unit.known}, unit.times[index], unit.counts
            )
        )(counting, scouts.x)
        cloud, report = self.particle_filter.assimilate(stream, cloud, p, unit, index)
        return _Ahead(cloud, simulated), report, ancestors


def counts_one_step_ahead(
    particle_filter: ParticleFilter, stream: Stream, p: Params, unit: Series, n: int
) -> tuple[dict[str, Simulated], jax.Array]:
    """Draw `n` counts, (n, times), each given the unit's earlier ones, and the filter's faults.

    A path that could not be finished is counted where it stopped. All are NaN once the filter has
    died.
    """
    stepper = _PredictingStepper(particle_filter, n)
    simulated, scores, faults = run_pass(
        stepper,
        pass_streams(stream, unit),
        p,
        unit,
        lambda ahead, report, _: (ahead.simulated, report.log_weight, report.fault),
    ).records
    alive = jnp.isfinite(jnp.cumsum(jnp.append(0, scores[:-1])))
    return jax.tree.map(lambda table: jnp.where(alive, table.T, jnp.nan), simulated), faults
