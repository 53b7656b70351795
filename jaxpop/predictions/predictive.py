"""Prior and posterior predictive simulation of the units in a data set."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop.core.calls import entry_point
from jaxpop.core.devices import require_memory
from jaxpop.core.elements import element_name, read_element
from jaxpop.core.errors import JaxpopError, require_whole
from jaxpop.data.counts import Counts
from jaxpop.data.slots import limits_of, plain_series, slot_of
from jaxpop.likelihoods.particle.likelihood import event_budget
from jaxpop.model.binding import bind_priors
from jaxpop.model.clock import checked_times, clock_for
from jaxpop.model.model import Model, with_budget
from jaxpop.model.process import Schedule
from jaxpop.model.resets import refuse_other_windows
from jaxpop.model.series import Series, layout_of, on_clock, require_resolved_counts, series_of
from jaxpop.predictions.one_step import observe_paths
from jaxpop.predictions.simulation import Groups, simulate_groups
from jaxpop.predictions.unfinished import HeldPaths, quantiles
from jaxpop.priors.batches import prior_draws
from jaxpop.priors.space import Space
from jaxpop.processes.simulate import report_status
from jaxpop.processes.windows import counted_length, window_openings
from jaxpop.random.streams import Stream
from jaxpop.results.draws import fitted_model, params_of, spread_rows
from jaxpop.results.fit import Fit


def central_interval(paths: HeldPaths, name: str, level: float) -> np.ndarray:
    """Return the central interval over the first axis of (paths, units, times), for a variable, a
    state or one element.
    """
    tables = paths.states | paths.observations
    variable, index, _ = slot_of(name, tables)
    if variable in paths.observations:  # repeat counts have one law, and so one interval
        name = element_name(variable, index[max(len(index) + 3 - tables[variable].ndim, 0) :])
    table = paths.on_their_sides(name, read_element(tables, name, 3, "variable"))
    return quantiles(table, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)


@dataclasses.dataclass(frozen=True, repr=False)
class Predictive:
    """`states[name]` and `observations[name]` have the shape (paths, units, times).

    An array's own axes follow those.
    """

    data: Counts
    times: np.ndarray
    states: dict[str, np.ndarray]
    observations: dict[str, np.ndarray]
    status: np.ndarray
    #: The counts that the model did not start from, if `times` are the data's own.
    scored: dict[str, np.ndarray] | None
    _held: HeldPaths

    def interval(self, name: str, level: float = 0.9) -> np.ndarray:
        """Return the lower limit, median and upper limit of an observed variable or a state."""
        return central_interval(self._held, name, level)

    def coverage(self, level: float = 0.9) -> float:
        """Return the share of the counts that fall inside their central interval, or may do so."""
        if self.scored is None:
            raise JaxpopError(
                "Coverage needs predictions at the data's own times. Leave out times=."
            )
        inside = []
        for name in plain_series(self.scored):
            (low, _, high), (least, most) = self.interval(name, level), limits_of(self.scored, name)
            inside.append(((most >= low) & (least <= high))[~np.isnan(least)])
        return float(np.mean(np.concatenate(inside)))

    def __repr__(self) -> str:
        return f"Predictive: {len(self.status)} paths for each of {self.data.n_units} unit(s)"


def _groups(model: Model, p: dict, series: Series) -> Groups:
    """Make a group of each unit. The parameters have the shape (paths, units)."""
    shape = next(iter(p.values())).shape[::-1]
    first = {
        name: np.broadcast_to(table[:, None], shape + table.shape[1:])
        for name, table in series.first.items()
    }
    return Groups(
        {name: table.T for name, table in p.items()} | series.known,
        Schedule(series.start, series.start, series.times),
        first,
        openings=window_openings(model, series.times, series.zero_at),
    )


def increasing_times(times: Any) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        row = np.atleast_1d(np.asarray(times, float))
        if row.ndim == 1 and row.size and np.isfinite(row).all() and (np.diff(row) >= 0).all():
            return row
    raise JaxpopError("times must be one series of finite times, in increasing order.")


def simulate_units(
    stream: Stream, model: Model, p: dict, data: Counts, times: Any = None
) -> Predictive:
    """Simulate paths for each unit, from parameters with the shape (paths, units)."""
    layout, grid = layout_of(model, data), data.times
    require_resolved_counts(model, layout.counts)
    scored, starts = layout.counts, layout.start[:, None]
    if times is not None:
        row = increasing_times(times)
        grid = np.broadcast_to(row, (data.n_units, len(row)))
        landed = checked_times(model, starts, np.maximum(grid, starts))
        for state in () if isinstance(model.reset, Mapping) else model.reset:
            lengths = np.diff(landed, prepend=starts)
            refuse_other_windows(state, counted_length(model, layout, state), lengths)
        layout = layout._replace(times=landed, zero_at={})
    n_paths = len(next(iter(p.values())))
    n_values = 3 * n_paths * grid.size * (model.traits.state_size + len(model.observed))
    require_memory("These predictions", n_values, "Ask for fewer paths or times.")
    budgeted = with_budget(model, 4 * event_budget(data) * data.times.shape[1])
    series = on_clock(layout._replace(counts={}), clock_for(model, layout.start, layout.times))
    run = simulate_groups(budgeted, stream, _groups(model, p, series), n_paths)
    report_status(model, run.status, "predictive paths")
    # A count just before a map's t0 is taken at that step, and so has a prediction too.
    is_begun = (grid >= starts) | (times is None and not model.first_counts)
    held = HeldPaths.of(run, is_begun)
    states, observations = held.blanked(held.states), held.blanked(held.observations)
    return Predictive(
        data, grid, states, observations, run.status.T, scored if times is None else None, held
    )


def replicate_counts(
    stream: Stream, model: Model, p: dict, data: Counts
) -> tuple[Predictive, dict[str, np.ndarray]]:
    """Simulate paths, and (paths, units, times) for each series of the data, its repeat counts
    included.
    """
    simulated = simulate_units(stream, model, p, data)
    drawn = dict(simulated.observations)
    repeats = [name for name in plain_series(data.values) if name not in drawn]
    if repeats:  # a path comes with only the first count of each visit
        series = series_of(model, data)
        counts = observe_paths(model, stream.child(1), p, simulated.states, series, n=1)
        drawn |= {name: counts[name].counts[:, :, 0] for name in repeats}
    return simulated, drawn


@entry_point
def predict(key: jax.Array, model: Model, fit: Fit, times: Any = None, n: int = 1000) -> Predictive:
    """Simulate posterior predictive paths of each fitted unit, from its start, by the model's own
    process.

    `times` are by default the data's own. A unit is NaN before its start.
    """
    model = fitted_model(model, fit)
    return simulate_units(
        Stream.from_key(key), model, params_of(model, fit, spread_rows(fit, n)), fit.data, times
    )


@jax.jit
def _prior_values(space: Space, u: jax.Array) -> tuple[dict, dict]:
    values = jax.vmap(lambda u: space.constrain(u)[0])(u)
    return jax.vmap(space.params)(values), jax.vmap(space.reported)(values)


def draw_prior(
    stream: Stream, model: Model, priors: Mapping[str, Any], data: Counts, n: int
) -> tuple[dict, dict]:
    """Draw parameters with the shape (draws, units),
    and the same draws as a Fit would report them.
    """
    require_whole(n=n)
    space = Space.build(model, priors, data)
    space.require_proper("A prior predictive check")
    params, reported = jax.device_get(_prior_values(space, prior_draws(space, stream, n)))
    return {
        k: np.broadcast_to(v.reshape(n, -1), (n, data.n_units)) for k, v in params.items()
    }, reported


@entry_point
def prior_predict(
    key: jax.Array,
    model: Model,
    priors: Mapping[str, Any],
    data: Counts,
    times: Any = None,
    n: int = 1000,
) -> Predictive:
    """Simulate as `jp.predict` does, but from the priors.

    The data give only the layout and starts.
    """
    model = bind_priors(model, priors, data)
    stream = Stream.from_key(key)
    return simulate_units(
        stream.child(0), model, draw_prior(stream.child(1), model, priors, data, n)[0], data, times
    )
