"""Dividing a kernel's work among calls that are short enough for a deadline to be kept.

The division follows the clock, but changes no result, since each item keeps its own place and its
own random numbers.
"""

import collections
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxpop.core import deadline
from jaxpop.core.devices import platform

#: One call aims at this share of the time left, so that it may take ten times as long unharmed.
_SHARE_OF_A_CALL = 0.05
_SHORTEST_CALL = 0.2  # in seconds, beside which the cost of making a call is nothing
_MOST_SORTS = 64  # that are remembered, which is more than any one fit uses

_paces: collections.OrderedDict[Hashable, float] = collections.OrderedDict()


def record_pace(sort: Hashable, seconds: float, n_items: float) -> None:
    """Remember how long one item of this sort of work took."""
    _paces[sort] = max(seconds, 1e-9) / n_items
    _paces.move_to_end(sort)
    if len(_paces) > _MOST_SORTS:
        _paces.popitem(last=False)


def items_in(seconds: float, sort: Hashable) -> float:
    """Say how many items of this sort fit in the time. It is 0 until one has been timed."""
    return math.inf if seconds == math.inf else seconds / _paces.get(sort, math.inf)


def items_of_a_call(sort: Hashable, most: int) -> int:
    """Say how many items to give one call, of which each device gets one at least."""
    seconds = max(_SHARE_OF_A_CALL * deadline.seconds_left(), _SHORTEST_CALL)
    return int(min(max(items_in(seconds, sort), len(jax.devices(platform()))), most))


def in_parts(kernel: Callable[[np.ndarray], tuple], wanted: np.ndarray, sort: Hashable) -> Any:
    """Call a kernel that uses `map_wanted` until it has a result for each wanted item.

    Args:
        kernel: takes whether each item is wanted in this call.
        sort: is the same for calls whose items take about as long.
    """
    # The devices share out the items in equal runs, so a part takes some from each run.
    run_length = -(-len(wanted) // len(jax.devices(platform())))
    order = np.argsort(np.arange(len(wanted)) % run_length, kind="stable")
    pending, whole = order[wanted[order]], None
    while len(pending):
        part = np.zeros(len(wanted), bool)
        part[pending[: items_of_a_call(sort, len(pending))]] = True
        began = deadline.now()
        results, has_run = jax.device_get(kernel(part))
        record_pace(sort, deadline.now() - began, has_run.sum())
        whole = results if whole is None else _merged(whole, results, has_run)
        pending = pending[~has_run[pending]]
    return whole


def _merged(earlier: Any, later: Any, is_later: np.ndarray) -> Any:
    return jax.tree.map(lambda old, new: np.where(is_later, new.T, old.T).T, earlier, later)
