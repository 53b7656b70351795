"""Summaries of paths, some of which could not be finished.

Leaving such paths out would bias every summary, since they are seldom like the rest. Most have
exploded. So each is counted on the side where it stopped, and if that is unclear for many of them,
the summary is refused.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpop.core.errors import JaxpopError
from jaxpop.core.status import Status

#: The share of the finished paths that makes a side. As many stopped ones may lie on neither.
_TAIL = 0.05
_RAN_AWAY = Status.EVENT_BUDGET, Status.OVERFLOW, Status.SOLVER_FAILED
_FLOAT64_WHOLE = 2.0**53  # where a count overflows


def refusal(what: str, status: np.ndarray, consequence: str) -> JaxpopError:
    """Return the error for a summary that the paths with these statuses leave unknown."""
    codes = status[status > 0]
    cause = Status(int(np.bincount(codes).argmax())) if codes.size else Status.NOT_A_NUMBER
    return JaxpopError(f"{what} cannot be summarised, since {consequence}. They {cause.advice}.")


def on_their_sides(what: str, values: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Return the values, with infinity for each path that ran away above the rest.

    Args:
        values: with paths along the first axis. One that stopped holds its last value.
        status: broadcasts against them, and is above zero where a path had stopped.
    """
    stopped, unknown = np.broadcast_to(status > 0, values.shape), np.isnan(values)
    # A time before a unit's start is NaN in every path, though none has stopped.
    if (unknown & (stopped | ~unknown.all(axis=0))).any():
        raise refusal(what, status, "some paths have no value of it")
    if not stopped.any():
        return values
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # none may be finished
        finished = np.where(stopped, np.nan, values)
        low, middle, high = np.nanquantile(finished, [_TAIL, 0.5, 1 - _TAIL], axis=0)
    # A population that is merely busy can stop among the highest by chance, but not at twice most.
    is_high = (values > np.maximum(high, 2 * middle)) | (values >= _FLOAT64_WHOLE)
    ran_away = stopped & np.isin(status, _RAN_AWAY) & is_high
    unclear = np.mean(stopped & ~ran_away & ~(values <= low), axis=0).max()
    if unclear > _TAIL:
        raise refusal(what, status, f"{unclear:.0%} of the paths stopped at no clear side")
    return np.where(ran_away, np.inf, values)


def quantiles(values: np.ndarray, shares: Any, axis: int | None = None) -> np.ndarray:
    """Return quantiles as `np.quantile` does, but also where it could not interpolate towards
    infinity.
    """
    method: Any = "inverted_cdf" if np.isinf(values).any() else "linear"
    return np.quantile(values, shares, axis=axis, method=method)


def differences(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return `first - second`, in which two paths that both ran away are level."""
    with np.errstate(invalid="ignore"):
        return np.where(first == second, 0, first - second)


class HeldPaths(NamedTuple):
    """Tables of (paths, units, times, ...), in which a path that stopped holds its last value."""

    states: dict[str, np.ndarray]
    observations: dict[str, np.ndarray]
    status: np.ndarray  # (paths, units, times): zero until the path stopped

    @classmethod
    def of(cls, run: Any, is_begun: np.ndarray) -> "HeldPaths":
        """Build them from a `Run` of (units, paths, ...). Where a unit has not begun, it is NaN."""
        reached, status = run.reached.T[..., None], run.status.T[..., None]
        stopped = (np.arange(is_begun.shape[1]) >= reached) & is_begun

        def held(table: np.ndarray) -> np.ndarray:
            table = np.swapaxes(table, 0, 1)
            if stopped.any():  # where the last value is NaN, the output before it stands in
                earlier = np.take_along_axis(table, _like(np.maximum(reached - 1, 0), table), 2)
                table = np.where(_like(stopped, table) & np.isnan(table), earlier, table)
            return np.where(_like(is_begun[None], table), table, np.nan)

        states, counts = ({k: held(v) for k, v in each.items()} for each in run[:2])
        return cls(states, counts, np.where(stopped, status, 0))

    def blanked(self, tables: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the tables as users get them: NaN from where a path stopped."""
        if not self.status.any():
            return dict(tables)
        return {k: np.where(_like(self.status, v) > 0, np.nan, v) for k, v in tables.items()}

    def on_their_sides(self, name: str, table: np.ndarray) -> np.ndarray:
        return on_their_sides(repr(name), table, _like(self.status, table))


def _like(by_time: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return it with an axis of one for each of an array state's own."""
    return by_time.reshape(by_time.shape + (1,) * (table.ndim - 3))
