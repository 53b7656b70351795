"""The one loop that takes a particle filter through a unit's series, and what it can keep."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxpop.core.fusion import in_any_lane
from jaxpop.core.pytrees import take
from jaxpop.likelihoods.particle.cloud import Cloud, StepReport
from jaxpop.model.process import State
from jaxpop.model.series import Series
from jaxpop.random.streams import Stream

Record = Callable[[Any, StepReport, jax.Array], Any]
"""Chooses what to keep of one time's particles, report and ancestors."""


class Stepper(Protocol):
    """What the loop runs: a `ParticleFilter`, or one whose particles carry more than a state."""

    @property
    def n_particles(self) -> int: ...

    def start(self, stream: Stream, p: Any, unit: Series, /) -> Any: ...

    def step(
        self, stream: Stream, particles: Any, p: Any, unit: Series, index: jax.Array, /
    ) -> tuple[Any, StepReport, jax.Array]: ...


class Estimate(NamedTuple):
    """A log-likelihood, split at the last time that it covers."""

    before: jax.Array
    last: jax.Array
    total_if_uncut: jax.Array  # had the cut paths been scored where they stopped
    cut: jax.Array  # paths that ran out of events or overflowed, and so got no weight

    @property
    def total(self) -> jax.Array:
        return self.before + self.last

    def extended(self, step: StepReport) -> "Estimate":
        if_uncut = self.total_if_uncut + jnp.logaddexp(step.log_weight, step.cut_weight)
        return Estimate(self.total, step.log_likelihood, if_uncut, self.cut + step.cut)


class FilterPass(NamedTuple):
    particles: Any  # after the last time
    estimate: Estimate
    records: Any  # with time first


def pass_streams(stream: Stream, series: Series) -> Stream:
    """Return a stream for each unit at each time, and a last one for its start."""
    columns = jnp.arange(series.times.shape[-1] + 1)
    units = stream.split(series.times.shape[:-1])
    # The start's stream must not depend on the length of the series, which may grow.
    return Stream(units.key0[..., None], units.key1[..., None]).fold(jnp.roll(columns, -1))


def opening_stream(streams: Stream) -> Stream:
    """Return the one of a unit's `pass_streams` that draws its start."""
    return Stream(streams.key0[-1], streams.key1[-1])


def keep_reports(particles: Any, step: StepReport, ancestors: jax.Array) -> StepReport:
    return step


def run_pass(
    stepper: Stepper,
    streams: Stream,
    p: Any,
    unit: Series,
    record: Record | None = keep_reports,
    *,
    first: Any = 0,
    earlier: Any = None,
    until: Any = None,
    floor: Any = None,
) -> FilterPass:
    """Filter one unit's counts, by default all of them.

    Args:
        first: the index of the first time to filter. If it is above zero, the pass carries on from
            the particles `earlier`.
        until: the index of the first time to leave out.
        floor: stop once the log-likelihood is NaN or no higher than this, so that parameters which
            fit badly cost little. Times that were not reached have records of zero.
    """
    n_times, zero, none = len(unit.times), jnp.zeros(()), jnp.int32(0)
    record = record or (lambda *_: None)
    particles = stepper.start(opening_stream(streams), p, unit)
    if earlier is not None:
        particles = jax.tree.map(
            lambda new, old: jnp.where(first == 0, new, old), particles, earlier
        )
    blank_step = StepReport(zero, zero, none, zero, none)
    row = jax.eval_shape(record, particles, blank_step, jnp.zeros(stepper.n_particles, jnp.int32))
    records = jax.tree.map(lambda leaf: jnp.zeros((n_times, *leaf.shape), leaf.dtype), row)

    def unfinished(carry: tuple[jax.Array, FilterPass]) -> jax.Array:
        index, so_far = carry
        times_left = index < (n_times if until is None else until)
        if floor is not None:
            return times_left & (so_far.estimate.total > floor)
        # Paths that have all exploded would spend a whole budget again at each later count.
        has_exploded = (so_far.estimate.cut > 0) & (so_far.estimate.total == -jnp.inf)
        return times_left & in_any_lane(~has_exploded)

    def advance(carry: tuple[jax.Array, FilterPass]) -> tuple[jax.Array, FilterPass]:
        index, so_far = carry
        particles, step, ancestors = stepper.step(
            take(streams, index), so_far.particles, p, unit, index
        )
        records = jax.tree.map(
            lambda table, row: jax.lax.dynamic_update_index_in_dim(table, row, index, 0),
            so_far.records,
            record(particles, step, ancestors),
        )
        return index + 1, FilterPass(particles, so_far.estimate.extended(step), records)

    opening = FilterPass(particles, Estimate(zero, zero, zero, none), records)
    return jax.lax.while_loop(unfinished, advance, (jnp.int32(first), opening))[1]


def summarise(cloud: Cloud) -> tuple[State, State]:
    """Return the weighted mean and standard deviation of each state."""
    weights = jnp.exp(cloud.log_weights) / len(cloud.log_weights)

    def average(values: jax.Array) -> jax.Array:
        shares = weights.reshape(-1, *(1,) * (values.ndim - 1))
        return jnp.sum(jnp.where(shares > 0, shares * values, 0), axis=0)

    mean = {name: average(values) for name, values in cloud.x.items()}
    return mean, {
        k: jnp.sqrt(average((values - mean[k][None]) ** 2)) for k, values in cloud.x.items()
    }


def trace_back(particles: State, ancestors: jax.Array, last: jax.Array) -> tuple[State, jax.Array]:
    """Return the paths that end in the particles `last`, and their indices, with time first."""

    def back(chosen: jax.Array, parents: jax.Array) -> tuple:
        return parents[chosen], chosen

    lineage = jax.lax.scan(back, last.astype(ancestors.dtype), ancestors, reverse=True)[1]
    return jax.vmap(take)(particles, lineage), lineage
