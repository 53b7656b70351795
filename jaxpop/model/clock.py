"""The times at which a model is read, and the clock on which kernels keep them.

Drivers hold times in float64, as the user gave them. Float32 has only seven digits, so kernels
count from the start of the run instead. That is not possible for a model that reads the time
itself, which moves to float64 if its clock is too coarse.
"""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxpop.core.calls import require_float64
from jaxpop.core.devices import float_type
from jaxpop.core.errors import JaxpopError
from jaxpop.model.covariate import Covariate
from jaxpop.model.model import Model

#: The share of a gap, or of a unit of time, that rounding may misplace. Rates then err by as much.
_COARSEST = 1e-3
#: Relative to their size, times this close are one moment, as 0.3 and 3 * 0.1 are.
_SAME_MOMENT = 1e-15


@dataclasses.dataclass(frozen=True)
class Clock:
    """A kernel's time is the user's, less `zero`."""

    zero: float

    def __call__(self, times: Any) -> np.ndarray:
        """Return the user's times as a kernel takes them."""
        return np.asarray(np.asarray(times, float) - self.zero, float_type())


def clock_for(model: Model, starts: Any, times: Any, is_read: bool = False) -> Clock:
    """Return the clock for runs from each of `starts` through its row of `times`.

    `is_read` says that the time matters to something beside the model, such as a scenario's date.
    """
    is_read = is_read or model.traits.reads_clock
    clock = Clock(0.0 if is_read else float(np.min(starts)))
    rows = np.column_stack([np.ravel(starts), np.atleast_2d(times)])
    largest, gaps = np.abs(rows - clock.zero).max(), np.diff(rows)
    is_gap = gaps > _SAME_MOMENT * np.abs(rows[:, 1:])
    is_coarse = (np.abs(np.diff(clock(rows).astype(float)) - gaps) > _COARSEST * gaps)[is_gap].any()
    spacing, step = np.spacing(float_type().type(largest)), getattr(model.process, "dt", None)
    if is_read:  # its rates may change at any moment, and not only at these
        is_coarse |= spacing > _COARSEST * gaps[is_gap].min(initial=1.0)
    if step:  # at a tenth of a step, the number of steps is still beyond doubt
        is_coarse |= spacing > 0.1 * step
    if is_coarse:
        require_float64(f"The times run to {rows.max():.12g} in small steps")
    return clock


def checked_times(
    model: Model, start: Any, times: np.ndarray, replaced: Collection[str] = ()
) -> np.ndarray:
    """Return the times at which the model is read for these. Any that it cannot reach are refused.

    `start` broadcasts against `times`. Covariates that are `replaced` need not span the times.
    """
    landed = model.process.landing_times(start, times)
    if (landed < start).any():
        raise JaxpopError(
            f"Time {times.min():.12g} comes before the model's t0 of {np.max(start):.12g}. Set t0 "
            "earlier, or to 'first'."
        )
    for name, table in model.covariates.items():
        if isinstance(table, Covariate) and name not in replaced:
            table.require_span(name, np.min(start), landed.max())
    for rule in model.reset_rules.values():
        if rule.period:
            model.process.landing_times(start, np.maximum(landed - rule.period, start))
    return landed
