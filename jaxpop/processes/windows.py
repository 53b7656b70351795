"""Simulating reset states whose windows are not simply the gaps between outputs.

The process runs with an extra output wherever a window opens, and zeroes the states after every
output. A window's tally is then the sum of its pieces, so windows are free to overlap.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.errors import JaxpopError
from jaxpop.model.clock import Clock
from jaxpop.model.model import Model
from jaxpop.model.process import Params, SampledBlock, Schedule, State
from jaxpop.model.resets import (
    ROUNDING,
    counted_at,
    refuse_other_windows,
    usual_length,
    window_lengths,
)
from jaxpop.model.series import Series
from jaxpop.random.streams import Stream


def window_openings(
    model: Model, times: jax.Array, zero_at: Mapping[str, jax.Array] | None = None
) -> dict[str, jax.Array]:
    """Return when the window of each output opens, along the last axis of `times`.

    An opening before the start means that the start's value counts. A state with no period follows
    `zero_at` if that is given, and otherwise the outputs.
    """
    openings = {}
    for state, rule in model.reset_rules.items():
        if rule.period:
            openings[state] = times - rule.period
        elif zero_at:
            openings[state] = jax.lax.cummax(zero_at[state], axis=times.ndim - 1)
        else:
            openings[state] = jnp.roll(times, 1, axis=-1).at[..., 0].set(-jnp.inf)
    return openings


class OnwardWindows(NamedTuple):
    """How a forecast takes over each reset state from the filter."""

    closed: dict[str, Any]  # whether the filter's tally ended at the last time
    openings: dict[str, Any]

    def on_clock(self, clock: Clock) -> "OnwardWindows":
        return self._replace(openings=jax.tree.map(clock, self.openings))


def onward_windows(model: Model, unit: Series, grid: np.ndarray) -> OnwardWindows:
    """Return the windows of one unit's forecast.

    A time before its last count stands for that count.
    """
    last, whole = float(unit.times[-1]), jax.tree.map(lambda table: table[None], unit)
    windows, times = OnwardWindows({}, {}), np.maximum(grid, last)
    for state, rule in model.reset_rules.items():
        ends = unit.times[counted_at(rule, unit.counts, unit.times.shape)]
        tallied_since = float(np.max(ends, initial=unit.start)) if rule.follows_counts else last
        windows.closed[state] = np.bool_(tallied_since == last)
        openings = np.append(-np.inf, times[:-1])
        if rule.period:
            openings, slack = times - rule.period, ROUNDING * rule.period
            carries_on = np.abs(openings - tallied_since) <= slack
            openings = np.where(carries_on, -np.inf, openings)
            for time in times[~carries_on & (openings < last - slack) & (grid >= last)][:1]:
                raise JaxpopError(
                    f"The period of {state!r} that ends at time {time:g} began among the data, "
                    "where no count of it ends, so it cannot be forecast. Ask for times from "
                    f"{last + rule.period:g} on, or for {tallied_since + rule.period:g}."
                )
        elif not isinstance(model.reset, Mapping):
            lengths = np.diff(times, prepend=tallied_since)
            refuse_other_windows(state, counted_length(model, whole, state), lengths)
        windows.openings[state] = openings
    return windows


def counted_length(model: Model, series: Series, state: str) -> float | None:
    """Return the time that a count of a reset state usually covers."""
    counted = counted_at(model.reset_rules[state], series.counts, series.times.shape)
    lengths = window_lengths(series.start, series.times, series.zero_at[state])
    return usual_length(lengths[counted] if counted.any() else lengths)


def require_separate_windows(model: Model, times: np.ndarray, purpose: str) -> None:
    """Refuse overlapping windows, for a method that follows one tally of each state."""
    for state, rule in model.reset_rules.items():
        if rule.period and (np.diff(times) < (1 - ROUNDING) * rule.period).any():
            raise JaxpopError(
                f"{state!r} covers a period of {rule.period:g}, so {purpose} needs times at least "
                "that far apart. Space them out, or use jp.simulate."
            )


def refuse_burn_in(model: Model, start: Any, times: np.ndarray) -> None:
    """Ask what the first output covers, if evenly spaced ones come after a long run-up."""
    gaps = np.diff(times)
    if isinstance(model.reset, Mapping) or len(gaps) < 2 or not np.allclose(gaps, gaps[0], 0.15):
        return
    for state in model.reset[:1] if times[0] - start > 1.5 * gaps[0] > 0 else ():
        raise JaxpopError(
            f"The first value of {state!r} would cover the time of {times[0] - start:g} since t0, "
            f"and the others {gaps[0]:g}. To make them alike, write reset={{{state!r}: "
            f"{gaps[0]:g}}}. If the first does cover it all, write reset={{{state!r}: None}}."
        )


def sample_windows(
    model: Model,
    stream: Stream,
    x: State,
    p: Params,
    schedule: Schedule,
    openings: Mapping[str, jax.Array],
) -> SampledBlock:
    """Sample as `Process.sample` does, with each reset state tallied from its opening to each
    output.
    """
    if not isinstance(model.reset, Mapping):  # the windows are the gaps
        return model.process.sample(stream, x, p, schedule, tuple(model.reset))
    extra = [openings[state] for state, rule in model.reset_rules.items() if rule.period]
    grid = jnp.sort(jnp.concatenate([schedule.start[None], schedule.times, *extra]))
    grid = jnp.maximum(grid, schedule.start)
    block = model.process.sample(stream, x, p, schedule._replace(times=grid), tuple(openings))
    last = jnp.searchsorted(grid, schedule.times, side="right") - 1
    reached = jnp.sum(last[None] < block.reached[:, None], axis=1, dtype=jnp.int32)

    def tally(pieces: jax.Array, opening: jax.Array) -> jax.Array:
        n_pieces = last + 1 - jnp.searchsorted(grid, opening, side="right")

        # Added one by one, since a difference of running totals would lose a small tally's digits.
        def add(back: jax.Array, total: jax.Array) -> jax.Array:
            inside = (back < n_pieces).reshape(1, -1, *(1,) * (pieces.ndim - 2))
            return total + jnp.where(inside, pieces[:, jnp.maximum(last - back, 0)], 0)

        return jax.lax.fori_loop(0, n_pieces.max(), add, jnp.zeros_like(pieces[:, last]))

    states = {
        name: tally(table, openings[name]) if name in openings else table[:, last]
        for name, table in block.states.items()
    }
    return block._replace(states=states, reached=reached)
