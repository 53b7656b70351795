"""Keeping the peak and the load of a path as it runs, so that none is missed between outputs.

The record is a few further states. A process brings it up to date after each event, step or
intervention, and an ODE also wherever the size turns round.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp

from jaxpop.model.expression import Expression, evaluate

PEAK, PEAK_TIME, LOAD = "peak so far", "time of the peak", "load so far"
_LAST, _SINCE, _OWED = "last size", "time of the last size", "load not yet added"
RECORD = (PEAK, PEAK_TIME, LOAD, _LAST, _SINCE, _OWED)


class Recorder(NamedTuple):
    """Follows one size, which is an expression in the states.

    `between` says what the size does from one update to the next. It "holds" between events and
    between a map's steps, is taken as "linear" across a leap, and is "solved" with an ODE, whose
    own equations then add up the load.
    """

    size: Expression
    between: Literal["holds", "linear", "solved"]

    def opened(self, x: Mapping[str, Any], t: Any) -> dict[str, Any]:
        """Return the record of a path that starts now, once any lines that are due have acted."""
        size = evaluate(self.size, x)
        nothing = jnp.zeros_like(size)
        now = nothing + t
        last = nothing if self.between == "solved" else size
        return {PEAK: size, PEAK_TIME: now, LOAD: nothing, _LAST: last, _SINCE: now, _OWED: nothing}

    def updated(self, x: Mapping[str, Any], t: Any) -> dict[str, Any]:
        """Return the record once the path has reached the state `x` at the time `t`."""
        size = evaluate(self.size, x)
        is_higher = size > x[PEAK]
        record = {
            PEAK: jnp.where(is_higher, size, x[PEAK]),
            PEAK_TIME: jnp.where(is_higher, t, x[PEAK_TIME]),
        }
        if self.between == "solved":
            return record
        height = x[_LAST] if self.between == "holds" else (x[_LAST] + size) / 2
        # Kahan's summation, since one event of millions adds less than the load's last digit.
        owed = x[_OWED] + height * (t - x[_SINCE])
        load = x[LOAD] + owed
        now = jnp.zeros_like(size) + t
        return record | {LOAD: load, _OWED: owed - (load - x[LOAD]), _LAST: size, _SINCE: now}


def load_until(record: Mapping[str, Any], end: Any) -> Any:
    """Return the whole load, with what has built up since the last update."""
    return record[LOAD] + record[_OWED] + record[_LAST] * (end - record[_SINCE])
