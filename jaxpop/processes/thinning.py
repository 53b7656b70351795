"""Exact events at rates that vary smoothly in time, by thinning (Lewis and Shedler 1979).

Events are proposed at a *ceiling* that each rate cannot pass before a near *horizon*, and each is
kept with the chance of its rate over that ceiling. Interval arithmetic proves the ceilings, so no
peak can be missed, however narrow.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.model.expression import names
from jaxpop.model.process import Params
from jaxpop.model.ranges import bounds
from jaxpop.processes.kinetics import Kinetics
from jaxpop.processes.network_process import repeat_while_any

_MOST_PROPOSALS = 24.0  # expected before a horizon, which is a little over one round's worth
_GROWTH = 4.0  # of the time to the horizon, from one round to the next
_LONGEST = 1e12


def ceilings(kinetics: Kinetics, p: Params, span: tuple, within: jax.Array) -> Callable[[Any], Any]:
    """Return a function of the state, which bounds each rate over a span that holds no switch."""
    network = kinetics.network
    early, late = (network.scope(p, t, within) for t in span)
    ranges = {
        name: (jnp.minimum(early[name], late[name]), jnp.maximum(early[name], late[name]))
        for name in network.drifting(p)
    }
    drifting = {k: e for k, e in enumerate(kinetics.expressions) if ranges.keys() & set(names(e))}

    def of_state(packed: Any) -> Any:
        rows, values = kinetics.rates(packed, early), early | kinetics.unpack(packed)
        for k, rate in drifting.items():
            top = jnp.broadcast_to(jnp.maximum(bounds(rate, ranges, values)[1], 0), rows[k].shape)
            rows = (
                [*rows[:k], top, *rows[k + 1 :]] if isinstance(rows, list) else rows.at[k].set(top)
            )
        return rows

    return of_state


def total(rows: Any) -> jax.Array:
    """Sum over the reactions."""
    return functools.reduce(jnp.add, rows) if isinstance(rows, list) else jnp.sum(rows, axis=0)


def time_to_horizon(
    kinetics: Kinetics,
    p: Params,
    packed: Any,
    now: jax.Array,
    within: jax.Array,
    longest: jax.Array,
    most_proposals: Any = _MOST_PROPOSALS,
) -> jax.Array:
    """Return the longest time, up to `longest`, in which the ceilings propose few enough events."""
    shortest = 4 * jnp.finfo(now.dtype).eps * jnp.abs(now) + 1e-30

    def is_too_long(length: jax.Array) -> jax.Array:
        pace = total(ceilings(kinetics, p, (now, now + length), within)(packed))
        return ~(pace * length <= most_proposals) & (length > shortest)

    def halve(carry: tuple) -> tuple:
        length = jnp.where(carry[1], carry[0] / 2, carry[0])
        return length, is_too_long(length)

    return repeat_while_any(lambda carry: carry[1], halve, (longest, is_too_long(longest)))[0]


def next_horizon(
    kinetics: Kinetics, p: Params, packed: Any, now: jax.Array, stretch: tuple, last_length: Any
) -> tuple[jax.Array, jax.Array]:
    """Return the horizon, and the time until it. Neither depends on when a path is next read."""
    hoped = jnp.clip(_GROWTH * last_length, 8 * jnp.finfo(now.dtype).eps * jnp.abs(now), _LONGEST)
    to_switch = stretch[0] - now
    length = time_to_horizon(kinetics, p, packed, now, stretch[1], jnp.minimum(hoped, to_switch))
    reaches_switch = length >= to_switch
    return jnp.where(reaches_switch, stretch[0], now + length), jnp.where(
        reaches_switch, hoped, length
    )
