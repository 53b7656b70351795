"""Many passes of a particle filter at once: over sets of parameters, replicates and units."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.core.devices import map_items
from jaxpop.core.logs import log_mean_exp
from jaxpop.core.pytrees import take
from jaxpop.likelihoods.particle.cloud import Cloud, ParticleFilter, StepReport
from jaxpop.likelihoods.particle.passes import pass_streams, run_pass, summarise
from jaxpop.model.process import Params
from jaxpop.model.series import Series
from jaxpop.random.streams import Stream


def filter_batch(
    particle_filter: ParticleFilter,
    stream: Stream,
    p: Params,
    series: Series,
    shape: tuple[int, int],
    summaries: bool = False,
) -> tuple[StepReport, Any]:
    """Run one pass for each of `shape = (parameter sets, replicates)` and each unit, as one flat
    batch.

    Each parameter broadcasts against (parameter sets, units). Returns each time's report and, if
    asked, the mean and standard deviation of each state.
    """
    full = (*shape, len(series.times))
    sets, _, units = (grid.ravel() for grid in jnp.indices(full))
    table = {
        name: jnp.broadcast_to(value, (full[0], full[2]))[sets, units] for name, value in p.items()
    }

    def record(cloud: Cloud, step: StepReport, _: jax.Array) -> tuple:
        return step, summarise(cloud) if summaries else ({}, {})

    def one(item: tuple) -> tuple:
        stream, p, unit = item[0], item[1], take(series, item[2])
        return run_pass(particle_filter, pass_streams(stream, unit), p, unit, record).records

    items = stream.fold(jnp.arange(len(units))), table, units
    results = map_items(one, items, lanes_each=particle_filter.n_particles)
    return jax.tree.map(lambda leaf: leaf.reshape(*full, *leaf.shape[1:]), results)


def _jackknife_variance(values: jax.Array) -> jax.Array:
    """Return the variance of `log_mean_exp` along the last axis. It is NaN for a single value."""
    last = values.ndim - 1
    if values.shape[last] == 1:
        return jnp.full_like(values[..., 0], jnp.nan)
    shifted = jax.lax.stop_gradient(values - jax.nn.logsumexp(values, axis=last, keepdims=True))
    # Each leave-one-out sum joins the values before one to those after it, so nothing cancels.
    empty = jnp.full_like(shifted[..., :1], -jnp.inf)
    earlier = jax.lax.cumlogsumexp(jnp.concatenate([empty, shifted[..., :-1]], -1), last)
    later = jax.lax.cumlogsumexp(jnp.concatenate([shifted[..., 1:], empty], -1), last, reverse=True)
    return (values.shape[last] - 1) * jnp.var(jnp.logaddexp(earlier, later), axis=last)


def combine_replicates(contributions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the log-likelihood and its standard error, from (sets, replicates, units, times)."""
    by_unit = jnp.moveaxis(jnp.sum(contributions, axis=-1), 1, -1)
    variance = jnp.sum(_jackknife_variance(by_unit), axis=-1)
    return jnp.sum(log_mean_exp(by_unit, axis=-1), axis=-1), jnp.sqrt(variance)
