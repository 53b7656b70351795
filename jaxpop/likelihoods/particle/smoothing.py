"""The hidden state given all the counts, and forecasts beyond them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.devices import compiled, map_items, require_memory
from jaxpop.core.errors import JaxpopError, require_choice, require_whole
from jaxpop.core.pytrees import take
from jaxpop.data.counts import Counts
from jaxpop.distributions.interface import as_drawn, log_density
from jaxpop.likelihoods.particle.cloud import Cloud, ParticleFilter, StepReport
from jaxpop.likelihoods.particle.particle_filter import checked_troubles, with_room_to_run
from jaxpop.likelihoods.particle.passes import pass_streams, run_pass, trace_back
from jaxpop.likelihoods.particle.proposals.guided import Proposal
from jaxpop.likelihoods.particle.resampling import pick
from jaxpop.likelihoods.particle.weighted import WeightedStates
from jaxpop.model.binding import bind
from jaxpop.model.clock import clock_for
from jaxpop.model.covariate import Covariate
from jaxpop.model.model import Model
from jaxpop.model.process import Params, State, zeroed_where
from jaxpop.model.series import Series, layout_of, on_clock, require_resolved_counts
from jaxpop.processes.maps import Map
from jaxpop.processes.moments import single_values
from jaxpop.random.streams import Stream, as_key

_FEW_ANCESTORS = 30


@dataclasses.dataclass(frozen=True)
class Smoothed:
    """The state at each count, given the counts so far (`filtering`) and all (`smoothing`).

    Each column of `smoothing.states[name]` is one whole path. `ess` is the smoothing effective
    sample size at each time, which counts paths through the same particle as one.
    """

    data: Counts
    filtering: WeightedStates
    smoothing: WeightedStates
    ess: np.ndarray
    log_likelihood: float


def sample_backwards(
    stream: Stream, model: Model, p: Params, unit: Series, clouds: Cloud, n_paths: int
) -> jax.Array:
    """Draw indices (times, paths) by backward simulation (Godsill, Doucet and West 2004)."""
    process, p = model.process, {**p, **unit.known}
    assert isinstance(process, Map)
    n_times, n = clouds.log_weights.shape

    def back(chosen: jax.Array, index: jax.Array) -> tuple:
        cloud, later = take(clouds, index), take(take(clouds.x, index + 1), chosen)
        t = unit.start + process.steps_until(unit.start, unit.times[index]) * process.dt

        def parent(item: tuple[Stream, State]) -> jax.Array:
            def density(x: State) -> Any:
                due = {name: when[index + 1] > -jnp.inf for name, when in unit.zero_at.items()}
                laws = process.laws(zeroed_where(x, due), p, t)
                return sum(log_density(as_drawn(laws[name]), item[1][name]) for name in laws)

            log_weights = cloud.log_weights + jax.vmap(density)(cloud.x)
            log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
            return pick(item[0], jnp.exp(log_weights - jnp.max(log_weights)), 1)[0]

        chosen = map_items(parent, (stream.fold(index).split((n_paths,)), later), lanes_each=n)
        return chosen, chosen

    last = pick(stream.fold(n_times), jnp.exp(clouds.log_weights[-1]), n_paths)
    earlier = jax.lax.scan(back, last, jnp.arange(n_times - 1), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]])


def _smooth(
    key: jax.Array, particle_filter: ParticleFilter, p: Params, unit: Series, n_paths: int | None
) -> tuple:
    stream = Stream.from_key(key)
    clouds, steps, ancestors = run_pass(
        particle_filter, pass_streams(stream.fold(0), unit), p, unit, lambda *everything: everything
    ).records
    if n_paths:
        return (
            steps,
            clouds,
            sample_backwards(stream.fold(1), particle_filter.model, p, unit, clouds, n_paths),
        )
    return steps, clouds, trace_back({}, ancestors, jnp.arange(particle_filter.n_particles))[1]


_smooth_compiled = compiled(_smooth, static=("n_paths",))


def _one_unit(model: Model, data: Counts, unit: int | None) -> tuple[Counts, Series]:
    """Return one unit's counts, and its part of `layout_of`."""
    series = layout_of(model, data)
    require_resolved_counts(model, series.counts)
    if (unit is None and data.n_units > 1) or (unit or 0) not in range(data.n_units):
        raise JaxpopError(f"Choose one of the {data.n_units} units, as in unit=0.")
    data, own = data.select([unit or 0]), jax.tree.map(lambda table: table[unit or 0], series)
    timed = own._replace(start=None, first={}, known={})
    timed = jax.tree.map(lambda table: table[: data.lengths[0]], timed)  # without any padding
    return data, timed._replace(start=own.start, first=own.first, known=own.known)


def _require_particles(
    model: Model, particle_filter: ParticleFilter, data: Counts, steps: StepReport
) -> None:
    troubles = checked_troubles(model, particle_filter, data, steps)
    if not np.isfinite(steps.log_likelihood).all():
        raise JaxpopError(str(troubles[0]))
    for trouble in troubles:
        warn(trouble)


def _every_step(model: Model, data: Counts, unit: Series) -> tuple[Counts, np.ndarray] | None:
    """Return the data with a missing count at each step between counts, and where the real ones
    fall.
    """
    if not isinstance(model.process, Map):
        return None
    numbers = np.round((unit.times - unit.times[0]) / model.process.dt).astype(int)
    gaps = np.diff(numbers)
    zeroed_at_any_time = any(not rule.follows_counts for rule in model.reset_rules.values())
    if (gaps < 1).any() or (zeroed_at_any_time and (gaps > 1).any()):
        return None
    steps = np.arange(numbers[-1] + 1)
    values = {name: np.full(len(steps), np.nan) for name in data.values}
    for name, table in values.items():
        table[numbers] = data.values[name][0]
    times = unit.times[0] + steps * model.process.dt
    return Counts(values, times, data.units), numbers


@entry_point
def smooth(
    key: jax.Array,
    model: Model,
    params: Params,
    data: Counts,
    n_particles: int = 1000,
    *,
    method: str = "ancestral",
    n_paths: int = 500,
    proposal: str | Proposal = "auto",
    unit: int | None = None,
) -> Smoothed:
    """Estimate the filtering and smoothing distributions for one unit.

    "ancestral" follows each last particle's ancestors, and works for any process. "backward" draws
    `n_paths` paths by the transition density of a `jp.Map`, and stays diverse on long series.
    """
    require_choice("method", method, ("ancestral", "backward"))
    require_whole(n_paths=n_paths)
    model = bind(model, params, data)
    data, series = _one_unit(model, data, unit)
    filled, kept = data, np.arange(data.times.shape[1])
    if method == "backward":
        expanded = _every_step(model, data, series)
        if expanded is None:
            raise JaxpopError(
                "Backward sampling needs a jp.Map with at least one step between counts, and "
                "exactly one if its reset is a list. Use method='ancestral'."
            )
        # The known values stay as the real rows gave them.
        stand_ins = dict.fromkeys(model.covariates, Covariate(np.array([series.start]), [1.0]))
        filled, stepwise = _one_unit(
            model.replace(covariates=stand_ins) if stand_ins else model, expanded[0], 0
        )
        series, kept = stepwise._replace(known=series.known), expanded[1]
    particle_filter = ParticleFilter(with_room_to_run(model, n_particles), n_particles, proposal)
    n_values = 3 * n_particles * filled.times.size * (model.traits.state_size + 3)
    require_memory("Keeping every particle", n_values, "Use fewer particles.")
    backward = n_paths if method == "backward" else None
    steps, clouds, lineage = jax.device_get(
        _smooth_compiled(
            as_key(key),
            particle_filter,
            single_values(model, params),
            on_clock(series, clock_for(model, series.start, series.times)),
            n_paths=backward,
        )
    )
    _require_particles(model, particle_filter, filled, steps)

    weights, lineage = np.exp(clouds.log_weights[kept].astype(float)), lineage[kept]
    weights /= weights.sum(axis=1, keepdims=True)
    path_weights = np.full(n_paths, 1 / n_paths) if backward else weights[-1]
    paths = {name: values[kept[:, None], lineage] for name, values in clouds.x.items()}
    ess = np.array([1 / np.sum(np.bincount(row, path_weights) ** 2) for row in lineage])
    if ess.min() < min(_FEW_ANCESTORS, len(path_weights) / 4):
        other = Code.OR_BACKWARD() if isinstance(model.process, Map) and not backward else ""
        warn(Code.FEW_ANCESTORS(ess=ess.min(), time=data.times[0, ess.argmin()], otherwise=other))
    return Smoothed(
        data,
        WeightedStates(data.times[0], {k: values[kept] for k, values in clouds.x.items()}, weights),
        WeightedStates(data.times[0], paths, np.broadcast_to(path_weights, lineage.shape)),
        ess,
        float(np.sum(steps.log_likelihood, dtype=float)),
    )
