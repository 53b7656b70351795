"""The peak, the load and the chance of a threshold, and how paths are run to find them.

A `Recorder` follows the state through every event or step. A reset state is different: it returns
to zero after each reading, so its peak is the largest of its tallies, read as it was counted.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxpop.core.elements import read_element
from jaxpop.core.errors import JaxpopError
from jaxpop.model.clock import Clock
from jaxpop.model.model import Model
from jaxpop.model.recorder import PEAK, PEAK_TIME, RECORD, load_until
from jaxpop.model.resets import ROUNDING, counted_at, usual_length
from jaxpop.model.series import Series
from jaxpop.predictions.unfinished import on_their_sides, refusal
from jaxpop.processes.gillespie import Gillespie
from jaxpop.processes.langevin import Langevin
from jaxpop.processes.managed import PASSED, passage_times
from jaxpop.processes.moment_closure import MomentClosure
from jaxpop.processes.windows import counted_length

#: Readings keep a solver's spans short, and bound a leap that only a tolerance would limit.
_FEWEST_READINGS, _READINGS_PER_GAP = 61, 4
#: The largest count whose events are worth simulating. Above it a diffusion is as good.
_MOST_TO_SIMULATE = 1e4
_DIFFUSION_STEPS = 200  # between two counts
#: The share of the paths that may stop short of a threshold, and be counted as not passing it.
_MOST_UNDECIDED = 0.01


class Readings(NamedTuple):
    model: Model  # whose reset states return to zero after each reading
    times: np.ndarray  # (starts, readings)
    period: float | None  # that each reading tallies, if the state is a reset one

    def recorded(self, state: str) -> str | None:
        """Return what a `Recorder` must follow."""
        return None if self.period else state


def _only_tallies(model: Model) -> bool:
    """Say whether the population is the same whenever the reset states are zeroed."""
    try:
        model.replace(reset=dict.fromkeys(model.reset))
    except JaxpopError:
        return False
    return True


def _every(period: float, through: float, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return times a period apart that pass through a given one, cut to each start and end."""
    first, last = (starts.min() - through) / period, (ends.max() - through) / period
    grid = through + period * np.arange(np.floor(first + ROUNDING) + 1, np.ceil(last - ROUNDING))
    return np.column_stack([starts, np.clip(grid, starts[:, None], ends[:, None]), ends])


def _usual_gap(series: Series) -> float:
    return usual_length(np.diff(series.times, prepend=series.start[:, None])) or 1.0


def _plainly(model: Model, series: Series, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the start and the end, with more between them only if the process has no steps of its
    own.
    """
    if isinstance(model.process, Gillespie) or getattr(model.process, "dt", None):
        return np.column_stack([starts, ends])
    n_gaps = (ends.max() - starts.min()) / _usual_gap(series)
    return np.linspace(starts, ends, max(_FEWEST_READINGS, int(_READINGS_PER_GAP * n_gaps)), axis=1)


def _with_whole_paths(model: Model, series: Series) -> Model:
    """Return a model that has whole paths.

    A moment closure has no path between outputs, so the network that it stands for is run.
    """
    if not isinstance(model.process, MomentClosure):
        return model
    network = model.process.network
    largest = max(np.nanmax(np.abs(table), initial=0) for table in series.counts.values())
    dt = _usual_gap(series) / _DIFFUSION_STEPS
    is_whole = not any(
        float(start) % 1 for start in model.initial.values() if isinstance(start, Real)
    )
    process = (
        Gillespie(network) if is_whole and largest <= _MOST_TO_SIMULATE else Langevin(network, dt)
    )
    return model.variant(repr(process), lambda: {"process": process})


def _with_reset_list(model: Model) -> Model:
    return model.variant("reset as a list", lambda: {"reset": tuple(model.reset)})


def _zeroing_period(model: Model, series: Series, state: str) -> float:
    period = model.reset_rules[state].period or counted_length(model, series, state)
    if period is None:
        raise JaxpopError(
            f"No count of {state!r} covers any time, so its size has no meaning. Give the model "
            f"its reporting period, as in reset={{{state!r}: 7}}."
        )
    return period


def readings_of(
    model: Model, series: Series, state: str, starts: np.ndarray, end: float
) -> Readings:
    """Plan the readings from each start to the end. `series` is a result of `layout_of`."""
    model = _with_whole_paths(model, series)
    ends = np.maximum(model.process.last_time_until(series.start, end), starts)
    if not model.reset:
        return Readings(model, _plainly(model, series, starts, ends), None)
    listed, is_tally = _with_reset_list(model), state in model.reset
    if not is_tally and _only_tallies(model):
        return Readings(listed, _plainly(model, series, starts, ends), None)
    tally = state if is_tally else next(iter(model.reset))
    period = _zeroing_period(model, series, tally)
    counted = counted_at(model.reset_rules[tally], series.counts, series.times.shape)
    last = float(np.max(series.times[counted] if counted.any() else series.times))
    return Readings(listed, _every(period, last, starts, ends), period if is_tally else None)


def final_reading(model: Model, series: Series, state: str, end: float) -> Readings:
    """Plan the readings from time 0, with as few readings as give the state's value at the end."""
    end = model.process.last_time_until(0.0, end)
    times = np.array([[0.0, end]])
    if not model.reset:
        return Readings(model, times, None)
    is_tally = state in model.reset
    if is_tally or not _only_tallies(model):
        period = _zeroing_period(model, series, state if is_tally else next(iter(model.reset)))
        times = _every(period, end if is_tally else 0.0, np.zeros(1), np.array([end]))
    return Readings(_with_reset_list(model), times, None)


CHANCES = "passes_threshold", "happens"
"""The outcomes that are 0 or 1 on each path, so that their means are chances."""


def require_threshold(threshold: float | None) -> None:
    if threshold is not None and not np.isfinite(threshold):
        raise JaxpopError(f"threshold must be a finite number, not {threshold}.")


def sizes_of(states: Mapping[str, Any], state: str) -> np.ndarray:
    """Return the size of a state, an element or an array's total, as (paths, times)."""
    table = read_element(states, state, 2, "state")
    return table.reshape(*table.shape[:2], -1).sum(axis=-1)


def read_outcomes(
    readings: Readings,
    clock: Clock,
    rows: np.ndarray,
    states: Mapping[str, Any],
    status: np.ndarray,
    state: str,
    threshold: float | None,
) -> dict[str, np.ndarray]:
    """Return the outcomes for paths that were read at these rows of the times.

    One that ran away peaks at infinity.
    """
    times = readings.times[rows]
    if readings.period:  # each tally stands for its whole period
        sizes = sizes_of(states, state).astype(float)
        peak, load = sizes.max(axis=1), readings.period * sizes[:, 1:].sum(axis=1)
        peak_time = times[np.arange(len(rows)), sizes.argmax(axis=1)]
    else:
        record = {name: np.asarray(states[name][:, -1], float) for name in RECORD}
        peak, peak_time = record[PEAK], record[PEAK_TIME] + clock.zero
        load = load_until(record, times[:, -1] - clock.zero)
    found = {
        "peak_size": on_their_sides(f"The peak of {state!r}", peak, status),
        "peak_time": peak_time,
        "cumulative_load": on_their_sides(f"The load of {state!r}", load, status),
    }
    if threshold is not None:
        undecided = np.mean((status > 0) & (peak < threshold))
        if undecided > _MOST_UNDECIDED:
            stopped = f"{undecided:.0%} of the paths stopped short of it"
            raise refusal(f"The chance of reaching {threshold:g}", status, stopped)
        found["passes_threshold"] = (peak >= threshold).astype(float)
    if PASSED in states:
        when = passage_times(states)
        found["happens"] = np.isfinite(when).astype(float)
        found["first_time"] = np.where(np.isinf(when), np.nan, when)
    return found
