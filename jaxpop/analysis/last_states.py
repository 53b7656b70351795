"""Draws of the parameters together with each unit's hidden state at its last count."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.analysis.draws import doubtful_params, has_doubt, pooled, spread_rows
from jaxpop.base.devices import compiled, float_type, map_items, sequential_float64
from jaxpop.base.errors import JaxpopError, listing, warn
from jaxpop.base.pytrees import take
from jaxpop.base.status import widen_if_it_may_help
from jaxpop.data.counts import Counts
from jaxpop.filters.cloud import ParticleFilter
from jaxpop.filters.passes import pass_streams, run_pass
from jaxpop.filters.resampling import pick
from jaxpop.filters.stages import has_stages
from jaxpop.likelihoods.particles import Particles
from jaxpop.model.model import Model
from jaxpop.model.series import Series
from jaxpop.processes.network_process import NetworkProcess
from jaxpop.random.streams import Stream
from jaxpop.results.fit import Fit

_FEWEST_FILTERS = 100  # distinct parameter draws, however dear a filter is
_WORK = 2e8  # of all the filters, in simulated events, which take about 10 ns each
_MOST_WORK = 3e9  # of a further attempt with more particles
_WORK_OF_A_COUNT, _EVENTS_OF_AN_INDIVIDUAL = 30, 3
_PARTICLES = {"laplace": 32, "guided": 64, "bootstrap": 256}
_GROWTH, _MOST_ATTEMPTS = 8, 3
#: A particle picked from a filter is biased by about one over its effective size.
_ENOUGH_PARTICLES = 10
#: The share of a unit's filters that may die. Other draws then stand in, which shifts little.
_MOST_DEAD = 0.05


class LastStates(NamedTuple):
    """Each array is (paths, units, ...)."""

    p: dict[str, np.ndarray]
    x: dict[str, np.ndarray]


def last_counted(data: Counts) -> np.ndarray:
    """The number of each unit's last time with a count. Later rows hold only known values."""
    counted = np.any([~np.isnan(table) for table in data.values.values()], axis=0)
    return np.max(np.where(counted, np.arange(counted.shape[1]), 0), axis=1)


def last_count_times(data: Counts) -> np.ndarray:
    return data.times[np.arange(data.n_units), last_counted(data)]


def _parameters(model: Model, fit: Fit, n: int) -> dict[str, np.ndarray]:
    if not has_doubt(fit):
        has_errors = "estimate_errors" in fit.extras
        which = "those parameters that have no standard error" if has_errors else "the parameters"
        warn(
            f"This fit is a single best point, so its forecast leaves out doubt about {which}. Fit "
            f"by jp.fit{'' if has_errors else ' or jp.maximize'} to include it."
        )
    return doubtful_params(model, fit, n)


def _pick(
    particle_filter: ParticleFilter,
    stream: Stream,
    p: dict,
    series: Series,
    last: jax.Array,
    n: int,
) -> tuple:
    """For each draw and unit, `n` states from one filter, its last effective size, and faults."""
    shape = next(iter(p.values())).shape

    def one(item: tuple) -> tuple:
        stream, p, (unit, index) = item[0], item[1], take((series, last), item[2])
        cloud, estimate, steps = run_pass(
            particle_filter, pass_streams(stream.fold(0), unit), p, unit, until=index + 1
        )
        x = take(cloud.x, pick(stream.fold(1), jnp.exp(cloud.log_weights), n))
        is_alive = jnp.isfinite(estimate.total)
        return x, steps.ess[index] * is_alive, steps.fault

    units = jnp.indices(shape)[1].ravel()
    items = stream.split(units.shape), jax.tree.map(jnp.ravel, p), units
    flat = map_items(one, items, lanes_each=particle_filter.n_particles)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), flat)


_pick_compiled = compiled(_pick, static=("n",))


def _work_of_a_path(model: Model, data: Counts) -> float:
    work = _WORK_OF_A_COUNT * data.times.size * model.traits.state_size
    if isinstance(model.process, NetworkProcess):
        work += _EVENTS_OF_AN_INDIVIDUAL * sum(np.nansum(np.abs(v)) for v in data.values.values())
    return work


def _by_filters(stream: Stream, model: Model, data: Counts, p: dict, proposal: Any) -> LastStates:
    n, work = len(next(iter(p.values()))), _work_of_a_path(model, data)
    if proposal == "auto" and has_stages(model, data.values):
        proposal = "laplace"
    with sequential_float64(data.n_units) if proposal == "laplace" else contextlib.nullcontext():
        likelihood = Particles.build(model, data, None, proposal)
        size = (
            1
            if model.traits.has_one_path
            else _PARTICLES.get(str(likelihood.particle_filter.proposal), 256)
        )
        for attempt in range(_MOST_ATTEMPTS):
            n_filters = min(n, max(int(_WORK / (work * size)), _FEWEST_FILTERS))
            rows = np.linspace(0, n - 1, n_filters).round().astype(int)
            x, ess, faults = jax.device_get(
                _pick_compiled(
                    likelihood.with_particles(size).particle_filter,
                    stream.child(attempt),
                    {name: table[rows].astype(float_type()) for name, table in p.items()},
                    likelihood.series,
                    last_counted(data).astype(np.int32),
                    n=-(-n // len(rows)),
                )
            )
            widen_if_it_may_help(faults)
            is_poor = np.median(ess, axis=0) < min(_ENOUGH_PARTICLES, size)
            is_too_dear = _FEWEST_FILTERS * _GROWTH * size * work > _MOST_WORK
            if size == 1 or is_too_dear or not (is_poor.any() or (ess == 0).any()):
                break
            size *= _GROWTH
    dead = np.mean(ess == 0, axis=0)
    for unit in np.flatnonzero(dead > _MOST_DEAD)[:1]:
        raise JaxpopError(
            f"No simulated path met the counts of {data.label(unit)} at {dead[unit]:.0%} of the "
            "draws, so they have no state to go on from. Check that this is the model that was "
            "fitted, and allow for counting error."
        )
    if is_poor.any():
        warn(
            f"The last state of {listing(map(data.label, np.flatnonzero(is_poor)), 3)} rests on "
            "few particles, so the forecast may be off there. Check the last counts, or allow "
            "more counting error."
        )
    # A filter that died gives its draw a likelihood of zero, so a living one takes its place.
    living = np.transpose([np.resize(np.flatnonzero(each), len(rows)) for each in ess.T])
    draw = np.where(ess > 0, np.arange(len(rows))[:, None], living)[np.arange(n) % len(rows)]
    units, picked = np.arange(data.n_units), (np.arange(n) // len(rows))[:, None]
    return LastStates(
        {name: table[rows[draw], units] for name, table in p.items()},
        {name: table[draw, units, picked] for name, table in x.items()},
    )


def last_states(
    stream: Stream, model: Model, fit: Fit, data: Counts, n: int, proposal: Any
) -> LastStates:
    """From the fit's own hidden paths if it drew them all for these counts, or else by filters."""
    p = _parameters(model, fit, n)
    if data is fit.data and set(model.initial) <= set(fit.states):
        rows, units = spread_rows(fit, n), np.arange(data.n_units)
        ends = {k: fit.states[k][:, :, units, last_counted(data)] for k in model.initial}
        x = {name: pooled(table, rows) for name, table in ends.items()}
        if not any(np.isnan(table).any() for table in x.values()):
            return LastStates(p, x)
    return _by_filters(stream, model, data, p, proposal)
