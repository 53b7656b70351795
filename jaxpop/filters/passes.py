"""Whole passes of a particle filter over one unit's series."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.filters.cloud import Cloud, Filter, Step, take
from jaxpop.model.process import Params, State
from jaxpop.model.series import Series
from jaxpop.random.streams import Stream


def pass_streams(stream: Stream, series: Series) -> Stream:
    """A stream for each unit at each time, and a last one for its start."""
    columns = jnp.arange(series.times.shape[-1] + 1)
    units = stream.split(series.times.shape[:-1])
    # The start's stream must not depend on the length of the series, which may grow.
    return Stream(units.key0[..., None], units.key1[..., None]).fold(jnp.roll(columns, -1))


def run_pass(
    method: Filter,
    streams: Stream,
    p: Params,
    unit: Series,
    record: Callable[[Cloud, jax.Array], Any] = lambda cloud, ancestors: None,
) -> tuple[Cloud, Step, Any]:
    """The last cloud, each time's Step, and each time's `record(cloud, ancestors)`."""

    def advance(cloud: Cloud, index: jax.Array) -> tuple:
        cloud, step, ancestors = method.step(take(streams, index), cloud, p, unit, index)
        return cloud, (step, record(cloud, ancestors))

    cloud = method.start(Stream(streams.key0[-1], streams.key1[-1]), p, unit)
    cloud, (steps, records) = jax.lax.scan(advance, cloud, jnp.arange(len(unit.times)))
    return cloud, steps, records


def summarise(cloud: Cloud) -> tuple[State, State]:
    """The weighted mean and standard deviation of each state."""
    weights = jnp.exp(cloud.log_weights) / len(cloud.log_weights)

    def average(values: jax.Array) -> jax.Array:
        shares = weights.reshape(-1, *(1,) * (values.ndim - 1))
        return jnp.sum(jnp.where(shares > 0, shares * values, 0), axis=0)

    mean = {name: average(values) for name, values in cloud.x.items()}
    return mean, {
        k: jnp.sqrt(average((values - mean[k][None]) ** 2)) for k, values in cloud.x.items()
    }


def trace_back(particles: State, ancestors: jax.Array, last: jax.Array) -> tuple[State, jax.Array]:
    """The paths that end in the particles `last`, and their indices, with time first."""

    def back(chosen: jax.Array, parents: jax.Array) -> tuple:
        return parents[chosen], chosen

    lineage = jax.lax.scan(back, last.astype(ancestors.dtype), ancestors, reverse=True)[1]
    return jax.vmap(take)(particles, lineage), lineage


def filter_parameters(
    method: Filter,
    stream: Stream,
    u: jax.Array,
    series: Series,
    params_of: Callable[[jax.Array], Params],
    perturb: Callable[[Stream, jax.Array, jax.Array | None], jax.Array],
    record: Callable[[jax.Array], Any] = lambda u: None,
) -> tuple[jax.Array, Step, Any]:
    """Filter each unit in turn, with particles that carry their own parameters.

    `u` is (coordinates, particles), and `params_of` reads one column. `perturb(stream, u, index)`
    moves them before each time, and with no index before each unit's start.
    """

    def one_unit(u: jax.Array, number: jax.Array) -> tuple:
        unit, own = take(series, number), stream.fold(number)
        streams = pass_streams(own.fold(0), unit)

        def params(u: jax.Array) -> Params:
            batch = jax.vmap(params_of, in_axes=1)(u)
            return {
                name: table[:, number] if table.ndim > 1 else table for name, table in batch.items()
            }

        def advance(carry: tuple, index: jax.Array) -> tuple:
            cloud, u = carry
            lane = take(streams, index)
            since = jnp.where(index > 0, unit.times[index - 1], -jnp.inf)
            u = jnp.where(unit.times[index] > since, perturb(own.fold(1).fold(index), u, index), u)
            cloud, step = method.assimilate(lane, cloud, params(u), unit, index)
            cloud, ancestors = method.resample(lane, cloud)
            u = jnp.stack(take(list(u), ancestors))
            return (cloud, u), (step, record(u))

        u = perturb(own.fold(2), u, None)
        cloud = method.start(Stream(streams.key0[-1], streams.key1[-1]), params(u), unit)
        (_, u), results = jax.lax.scan(advance, (cloud, u), jnp.arange(len(unit.times)))
        return u, results

    u, (steps, records) = jax.lax.scan(one_unit, u, jnp.arange(len(series.times)))
    return u, steps, records
