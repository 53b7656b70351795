"""When to read a simulated plot, to find its peak and its load.

A reset state returns to zero after each reading, so the times of reading can change the answer.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpop.base.elements import read_element
from jaxpop.base.errors import JaxpopError, listing, warn
from jaxpop.model.model import Model
from jaxpop.model.resets import ROUNDING, counted_at, usual_length
from jaxpop.model.series import Series
from jaxpop.processes.managed import PASSED, passage_times
from jaxpop.processes.maps import DiscreteProcess
from jaxpop.processes.windows import counted_length

_FEWEST_READINGS = 61
_READINGS_PER_GAP = 4  # between two counts


class Readings(NamedTuple):
    model: Model  # whose reset states return to zero after each reading
    clocks: np.ndarray  # (starts, readings)
    period: float | None  # that each reading tallies, if the state is a reset one

    def load(self, sizes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The area under the sizes of paths that were read at these rows of `clocks`."""
        if self.period:  # each tally stands for its whole period
            return self.period * sizes[:, 1:].sum(axis=1)
        return np.trapezoid(sizes, self.clocks[rows])


def _only_tallies(model: Model) -> bool:
    """Whether the population is the same whenever the reset states are zeroed."""
    try:
        model.replace(reset=dict.fromkeys(model.reset))
    except JaxpopError:
        return False
    return True


def _every(period: float, through: float, starts: np.ndarray, end: float) -> np.ndarray:
    """Times a period apart that pass through a given one, cut to each start and to the end."""
    first, last = (starts.min() - through) / period, (end - through) / period
    grid = through + period * np.arange(np.floor(first + ROUNDING) + 1, np.ceil(last - ROUNDING))
    return np.column_stack([starts, np.maximum(np.append(grid, end), starts[:, None])])


def _finely(model: Model, series: Series, starts: np.ndarray, end: float) -> np.ndarray:
    """Often enough to catch a peak: at each step of a map, or several times between two counts."""
    if isinstance(model.process, DiscreteProcess):
        spacing = model.process.dt
    else:
        spacing = (usual_length(np.diff(series.times)) or np.inf) / _READINGS_PER_GAP
    n = max(_FEWEST_READINGS, int(np.ceil((end - starts.min()) / spacing)) + 1)
    return np.linspace(starts, end, n, axis=1)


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
    """From each start to the end. A reset state is read as it was counted, once a period."""
    if not model.reset:
        return Readings(model, _finely(model, series, starts, end), None)
    listed, is_tally = model.replace(reset=tuple(model.reset)), state in model.reset
    if not is_tally and _only_tallies(model):
        return Readings(listed, _finely(model, series, starts, end), None)
    tally = state if is_tally else next(iter(model.reset))
    period = _zeroing_period(model, series, tally)
    if not is_tally and period > getattr(model.process, "dt", 0) * (1 + ROUNDING):
        warn(
            f"The model does more with {listing(model.reset)} than add to it, so {state!r} is read "
            f"only when that is zeroed, every {period:g}, and a peak in between is missed. Reset "
            "only states that tally something for the counts."
        )
    counted = counted_at(model.reset_rules[tally], series.counts, series.times.shape)
    last = float(np.max(series.times[counted] if counted.any() else series.times))
    return Readings(listed, _every(period, last, starts, end), period if is_tally else None)


def final_reading(model: Model, series: Series, state: str, end: float) -> Readings:
    """From time 0, with as few readings as give the state's value at the end."""
    clocks = np.array([[0.0, end]])
    if not model.reset:
        return Readings(model, clocks, None)
    listed, is_tally = model.replace(reset=tuple(model.reset)), state in model.reset
    if is_tally or not _only_tallies(model):
        period = _zeroing_period(model, series, state if is_tally else next(iter(model.reset)))
        clocks = _every(period, end if is_tally else 0.0, np.zeros(1), end)
    return Readings(listed, clocks, None)


CHANCES = "passes_threshold", "happens"
"""The outcomes that are 0 or 1 on each path, so that their means are chances."""


def require_threshold(threshold: float | None) -> None:
    if threshold is not None and not np.isfinite(threshold):
        raise JaxpopError(f"threshold must be a finite number, not {threshold}.")


def sizes_of(states: Mapping[str, Any], state: str) -> np.ndarray:
    """(paths, times), of a state, an element or an array's total."""
    table = read_element(states, state, 2, "state")
    return table.reshape(*table.shape[:2], -1).sum(axis=-1)


def read_outcomes(
    readings: Readings,
    rows: np.ndarray,
    states: Mapping[str, Any],
    state: str,
    threshold: float | None,
) -> dict[str, np.ndarray]:
    """For paths that were read at these rows of the clocks. A failed path gives NaN throughout."""
    sizes = sizes_of(states, state)
    peak = sizes.max(axis=-1)
    found = {
        "peak_size": peak,
        "peak_time": readings.clocks[rows, sizes.argmax(axis=-1)] + 0 * peak,
        "cumulative_load": readings.load(sizes, rows),
    }
    found |= {} if threshold is None else {"passes_threshold": (peak >= threshold) + 0 * peak}
    if PASSED in states:
        when = passage_times(states)
        found |= {
            "happens": np.isfinite(when) + 0 * peak,
            "first_time": np.where(np.isinf(when), np.nan, when),
        }
    return found
