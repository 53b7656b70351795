"""Simulating a model: ensembles of paths and of the counts that they would give."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.calls import entry_point
from jaxpop.core.cautions import warn
from jaxpop.core.codes import Code
from jaxpop.core.devices import (
    MANY_PATHS,
    compiled,
    float_type,
    is_traced,
    map_blocks,
    mention_idle_cores,
    require_memory,
)
from jaxpop.core.errors import JaxpopError, require_whole
from jaxpop.core.gradients import forward_gradient
from jaxpop.core.status import Status, widen_if_it_may_help
from jaxpop.data.counts import Counts
from jaxpop.distributions.interface import draw
from jaxpop.model.binding import bind
from jaxpop.model.clock import checked_times, clock_for
from jaxpop.model.covariate import Column, needs_units, shared_by_units
from jaxpop.model.known import timetable_of
from jaxpop.model.model import Model
from jaxpop.model.process import Params, Schedule, State, each_path, split_params
from jaxpop.model.series import require_resolved_counts
from jaxpop.processes.maps import flag_fragile
from jaxpop.processes.windows import refuse_burn_in, sample_windows, window_openings
from jaxpop.random.streams import Stream, as_key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Paths:
    """An ensemble. `states[name]` and `observations[name]` have the shape (paths, times).

    An array's own axes follow those. A path whose `status` is not `jp.Status.OK` is NaN from the
    time at which it stopped. `events` counts each path's reactions, or its steps under a process
    that takes steps.
    """

    times: jax.Array
    states: State
    observations: State
    status: jax.Array
    events: jax.Array

    def counts(self, paths: int | Sequence[int] | None = None, units: Any = None) -> Counts:
        """Return the observations of one path, or of several (all by default) as units, ready to
        fit.
        """
        rows: Any = slice(None) if paths is None else np.asarray(paths)
        values = {name: np.asarray(table)[rows] for name, table in self.observations.items()}
        if np.ndim(rows) == 0 and paths is not None:
            values = {name: table[None] for name, table in values.items()}
        return Counts(values, self.times, units)

    def __repr__(self) -> str:
        n, n_times = jnp.shape(self.status), jnp.shape(self.times)
        return f"Paths: {n[-1]} of {', '.join(self.states)} at {n_times[-1]} times"


class Run(NamedTuple):
    """Paths as a kernel leaves them. One that stopped holds its last state from `reached` on."""

    states: State
    observations: State
    status: jax.Array
    events: jax.Array
    reached: jax.Array

    def as_paths(self, times: Any) -> Paths:
        is_real = jnp.arange(len(times))[None] < self.reached[:, None]

        def blanked(table: jax.Array) -> jax.Array:
            return jnp.where(
                is_real.reshape(is_real.shape + (1,) * (table.ndim - 2)), table, jnp.nan
            )

        states, observations = jax.tree.map(blanked, (self.states, self.observations))
        return Paths(times, states, observations, self.status, self.events)


def run_paths(
    model: Model,
    stream: Stream,
    p: Params,
    schedule: Schedule,
    first: State,
    x: State | None = None,
    openings: Mapping[str, jax.Array] | None = None,
) -> Run:
    """Simulate one path for each stream, from the states `x` or else from the model's start.

    This is the kernel.

    `openings` are those of `window_openings`, by default for outputs that are all counted.
    """
    shared, own = split_params({**shared_by_units(model.covariates), **p})
    times = schedule.times
    windows = window_openings(model, times) if openings is None else openings

    def block(inputs: tuple[Stream, Params, State | None]) -> tuple:
        stream, own, x = inputs
        p = {**shared, **own}
        if x is None:
            x = each_path(
                lambda p, s: model.draw_start(s, p, schedule.start, first), p, stream.fold(0)
            )
        states, status, reached, events = sample_windows(
            model, stream.fold(1), x, p, schedule, windows
        )
        for each in x, states:
            status = flag_fragile(status, each, p, model.traits)

        def finish(p: Params, stream: Stream, states: State) -> State:
            def at(index: jax.Array, t: jax.Array, x: State) -> State:
                laws = model.laws(x, p, t)
                own = stream.fold(index)
                return {name: draw(own.fold(i), laws[name]) for i, name in enumerate(laws)}

            return jax.vmap(at)(jnp.arange(len(times)), times, states)

        return states, each_path(finish, p, stream.fold(2), states), status, events, reached

    return Run(*map_blocks(block, (stream, own, x)))


def _simulate(
    key: jax.Array,
    model: Model,
    p: Params,
    tables: Params,
    start: Any,
    times: Any,
    n: int,
    traced_times: bool,
) -> Paths:
    def run(varying: tuple[Params, Schedule | None], constants: tuple) -> Paths:
        p = {**varying[0], **constants[2]}
        schedule = varying[1] or constants[1]
        return run_paths(model, constants[0], p, schedule, {}).as_paths(schedule.times)

    schedule = Schedule(start, start, times)
    constants = Stream.from_key(key).fold(jnp.arange(n)), schedule, tables
    # Each number that may vary costs a gradient one pass, so known times are kept apart.
    varying = p, schedule if traced_times else None
    return forward_gradient(run, model.require_gradient)(varying, constants)


_simulate_compiled = compiled(_simulate, static=("n", "traced_times"))


def require_runnable(model: Model, n_paths: int = 0) -> None:
    """Refuse a model that cannot run without data."""
    if not isinstance(model, Model):
        raise JaxpopError(f"model must be a jp.Model, not {type(model).__name__}.")
    model.refresh()
    if model.first_counts:
        raise JaxpopError(
            "This model starts from each unit's first count, and here there are no counts. Give "
            "it a start with model.replace(initial={...}), or use jp.predict on a fit."
        )
    for name, source in model.covariates.items():
        if needs_units(source) and (isinstance(source, Column) or not n_paths):
            raise JaxpopError(
                f"{name!r} takes its values from the data's units, and here there are no data. "
                "Give it a number or one jp.Covariate series, or use jp.predict or "
                "jp.prior_predict."
            )


def output_times(model: Model, times: Any, n_paths: int = 0) -> tuple[Any, Any]:
    """Return the start and the times at which the model is read, checked where their values are
    known.
    """
    require_runnable(model, n_paths)
    traced = isinstance(times, jax.core.Tracer)
    times = times if traced else np.asarray(times, float)
    if times.ndim != 1 or not times.size:
        raise JaxpopError(f"times must be a series of one or more times, not shape {times.shape}.")
    start = times[0] if model.t0 == "first" else np.asarray(model.t0, float)
    if not traced:
        if not np.isfinite(times).all() or (np.diff(times) < 0).any():
            raise JaxpopError("times must be finite and in increasing order. Sort them.")
        times = checked_times(model, start, times)
    return start, times


def on_own_clock(model: Model, start: Any, times: Any) -> tuple[Any, Any]:
    """Return a result of `output_times` as a kernel takes it."""
    if isinstance(times, jax.core.Tracer):
        return start.astype(float_type()), times.astype(float_type())
    clock = clock_for(model, start, times)
    return clock(start), clock(times)


def report_status(model: Model, status: Any, what: str = "paths") -> None:
    """Run the call again in float64 if that may help. Otherwise warn of any path that stopped."""
    codes = np.asarray(status)
    if not codes.any():
        return
    widen_if_it_may_help(codes)
    for code, number in zip(*np.unique(codes[codes > 0], return_counts=True), strict=True):
        advice = model.process.advice(Status(code))
        warn(Code.STOPPED_PATHS(n=number, total=codes.size, what=what, advice=advice))


@entry_point
def simulate(key: jax.Array, model: Model, params: Params, times: Any, n: int = 1) -> Paths:
    """Simulate `n` paths, reporting states and observations at `times`.

    Each parameter is one value, or has a first axis of `n` values. A path depends only on `key`
    and its index.
    """
    require_whole(n=n)
    model = bind(model, params, None, lambda shapes: {*shapes.values()} == {(n,)})
    start, grid = output_times(model, times, n)
    require_resolved_counts(model, {})
    p = model.values(params)
    for name, value in p.items():
        if value.shape not in ((), (n,)):
            raise JaxpopError(
                f"params[{name!r}] has the shape {value.shape}. Give one number, or one for each "
                f"of the n={n} paths. If it is an array, name it in the model's shapes={{...}}."
            )
    tables = {k: timetable_of(k, v, {}, n) for k, v in model.covariates.items() if needs_units(v)}
    tables = jax.tree.map(lambda table: table.astype(float_type()), tables)
    n_values = 2 * n * len(grid) * (model.traits.state_size + len(model.observed))
    require_memory(f"{n:,} paths at {len(grid):,} times", n_values, "Ask for fewer of either.")
    if n >= MANY_PATHS:
        mention_idle_cores()
    traced_times = isinstance(grid, jax.core.Tracer)
    if not traced_times:
        refuse_burn_in(model, start, grid)
    paths = _simulate_compiled(
        as_key(key),
        model,
        p,
        tables,
        *on_own_clock(model, start, grid),
        n=n,
        traced_times=traced_times,
    )
    paths = dataclasses.replace(paths, times=times if traced_times else np.asarray(times, float))
    if is_traced(paths):
        return paths
    report_status(model, paths.status)
    fine = np.asarray(paths.status) == 0
    for name, table in paths.observations.items():
        if np.isnan(np.asarray(table))[fine].any():
            warn(Code.INVALID_OBSERVATIONS(name=name, advice=Status.NOT_A_NUMBER.advice))
    return paths
