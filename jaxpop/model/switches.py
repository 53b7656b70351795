"""Switches: the parts of an expression that jump as time passes, and when they next do.

A switch is a comparison, `floor` or `ceil` that reads no species. Time between two jumps is a
*stretch*. A switch reads the clock at one moment *within* the current stretch, so it is constant
there, and a step that ends on a jump still uses the value from before it.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.errors import JaxpopError
from jaxpop.core.gradients import safe_divide
from jaxpop.model.calculus import degree, derivative
from jaxpop.model.covariate import Varying, values_at
from jaxpop.model.expression import (
    COMPARISONS,
    OPERATIONS,
    TIME,
    Call,
    Expression,
    call,
    evaluate,
    names,
    substitute,
    walk,
)
from jaxpop.model.ranges import bounds

_ROUNDINGS = ("floor", "ceil")
_CELLS = 16  # into which each round of a search cuts its span
_PATIENT_ROUNDS = 100


class Switch(NamedTuple):
    """`function(argument)` for a rounding, or `argument function 0` for a comparison."""

    function: str
    argument: Expression

    def value(self, argument: Any) -> Any:
        operation = OPERATIONS[self.function]
        return operation(argument) if self.function in _ROUNDINGS else operation(argument, 0.0)


def held(name: str) -> str:
    """Return the name under which a switch reads a value. No user's name holds a space."""
    return f"within {name}"


def scope(p: Mapping[str, Any], t: Any, within: Any) -> dict[str, Any]:
    """Return what expressions can read besides the species, at a time `t` in the stretch of
    `within`.
    """
    frozen = {**values_at(p, within), TIME: within}
    return {**values_at(p, t, within), TIME: t, **{held(k): value for k, value in frozen.items()}}


def mark_switches(
    expression: Expression, species: Collection[str], found: dict[Switch, None]
) -> Expression:
    """Have each switch read `held` names, and add it to `found`, after any that it contains."""
    if not isinstance(expression, Call):
        return expression
    function = expression.function
    marked = call(function, *(mark_switches(a, species, found) for a in expression.arguments))
    if function not in (*COMPARISONS, *_ROUNDINGS) or any(k in species for k in names(marked)):
        return marked
    argument = marked.arguments[0] if function in _ROUNDINGS else call("-", *marked.arguments)
    if function in ("==", "!=") and degree(argument, {TIME}) == 1:
        raise JaxpopError(
            "Time is never exactly equal to a value for long enough to matter. "
            "Compare t with >= or < instead of == or !=."
        )
    found[Switch(function, argument)] = None
    return substitute(marked, {name: held(name) for name in names(expression)})


def landmarks(expression: Expression, species: Collection[str]) -> Iterator[Switch]:
    """Yield the moments at which a smooth function of time may peak, or rise from nothing.

    While a rate is flat, a solver's steps grow until one can span a whole pulse unseen. Stopping at
    kinks, at each quarter of a cycle, and at the centres of bells and ramps, prevents that.
    """
    for part in walk(expression):
        if not isinstance(part, Call) or any(name in species for name in names(part)):
            continue
        inner = part.arguments[0]
        has_centre = (
            part.function in ("abs", "^", "tanh", "logistic", "exp")
            or part.arguments == (inner,) * 2
        )
        if part.function in ("min", "max"):
            yield Switch("<", call("-", *part.arguments))
        elif part.function in ("sin", "cos"):
            yield Switch("floor", call("/", inner, math.pi / 2))
        elif has_centre and degree(inner, {TIME}) == 1:
            yield Switch("<", inner)


def _slack(t: Any) -> Any:
    """Return the least gap that tells two times apart.

    Times this close differ only by rounding, as 3 * 0.1 and 0.3 do, so they are one moment.
    """
    return 1.5 * jnp.finfo(jnp.result_type(t)).eps * jnp.abs(t)


def snapped(jump: jax.Array, goal: Any) -> jax.Array:
    """Return the time of a jump, moved onto an output time that is the same moment."""
    return jnp.where(jnp.abs(jump - goal) <= _slack(goal), goal, jump)


def next_stretch(
    switches: Collection[Switch],
    tables: Mapping[str, Varying],
    p: Mapping[str, Any],
    since: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return when the stretch that follows `since` ends (infinity if never), and a moment within
    it.
    """
    after, far = since + _slack(since), since + 1 + jnp.abs(since)

    def middle(end: jax.Array) -> jax.Array:
        return jax.lax.stop_gradient(since + (jnp.minimum(end, far) - since) / 2)

    end = jnp.full_like(since, jnp.inf)
    for table in tables.values():
        end = jnp.minimum(end, table.next_time(after))
    sloping = {name for name, table in tables.items() if table.interpolation == "linear"}
    for switch in switches:
        moving = {TIME, *sloping} & set(names(switch.argument))
        # Inner switches came first, so they are constant until the `end` that is known by now.
        if moving == {TIME} and degree(switch.argument, moving) == 1:
            for time in _linear_jumps(switch, scope(p, 0.0, middle(end)), since):
                end = jnp.where((time > after) & (time < end), time, end)
        elif moving:
            end = _search(switch, moving, p, since, jnp.minimum(end, far), middle(end))
    return end, middle(end)


def _linear_jumps(switch: Switch, at_zero: Mapping[str, Any], since: jax.Array) -> list[Any]:
    """Return the jumps around `since` of a switch whose argument is a straight line in time."""
    height = evaluate(switch.argument, at_zero)
    slope = evaluate(derivative(switch.argument, TIME), at_zero)
    levels: list[Any] = [0.0]
    if switch.function in _ROUNDINGS:
        nearest = jnp.round(height + slope * since)
        levels = [nearest - 1, nearest, nearest + 1]
    flat = jnp.equal(slope, 0)
    return [
        jnp.where(flat, jnp.inf, (level - height) / jnp.where(flat, 1, slope)) for level in levels
    ]


def _search(
    switch: Switch,
    moving: Collection[str],
    p: Mapping[str, Any],
    since: jax.Array,
    limit: jax.Array,
    within: jax.Array,
) -> jax.Array:
    """Return the first jump of any switch after `since`, or else `limit`.

    Each round cuts a span into cells, passes over those in which bounds on the argument rule a jump
    out, and looks more closely at the first other one.
    """
    precision = jnp.finfo(limit.dtype)

    def argument(p: Mapping[str, Any], t: jax.Array) -> jax.Array:
        return evaluate(switch.argument, scope(p, t, within))

    fixed, stop = jax.lax.stop_gradient((dict(p), limit))
    # Rounding can make the switch flicker just where it has jumped, so the search starts clear.
    opening = jnp.minimum(jax.lax.stop_gradient(since + 4 * _slack(since)), stop)
    opening = jnp.maximum(opening, jnp.where(opening == 0, precision.eps**2, opening))
    present = switch.value(argument(fixed, opening))
    shares = (jnp.arange(_CELLS + 1) / _CELLS).reshape(-1, *(1,) * stop.ndim)

    def look(carry: tuple) -> tuple:
        rounds, left, width, found = carry
        edges = jnp.minimum(left[None] + shares * width[None], stop[None])
        values = scope(fixed, edges, within)
        ends = {name: (values[name][:-1], values[name][1:]) for name in moving}
        ranges = {name: (jnp.minimum(*pair), jnp.maximum(*pair)) for name, pair in ends.items()}
        low, high = bounds(switch.argument, ranges, values)
        jumped = switch.value(evaluate(switch.argument, values))[1:] != present
        proven = (switch.value(low) == present) & (switch.value(high) == present) & (low <= high)
        # Bounds can never settle some arguments, such as sin(t) - sin(t). Samples then decide, at a
        # spacing that grows until the search gets through.
        finest = precision.eps * jnp.maximum(jnp.abs(left), precision.eps)
        spacing = finest * 2 ** (jnp.maximum(rounds - _PATIENT_ROUNDS, 0) / 8)
        cell = width / _CELLS
        suspect = jumped | (~proven & (cell > spacing)[None])
        first, any_suspect = jnp.argmax(suspect, axis=0)[None], suspect.any(axis=0)
        lower, upper = (jnp.take_along_axis(edges, first + k, axis=0)[0] for k in (0, 1))
        done = any_suspect & (cell <= finest)
        moved = jnp.where(done, upper, jnp.where(any_suspect, lower, edges[-1]))
        width = jnp.where(any_suspect, cell, width * _CELLS)
        searching = ~found & (left < stop)
        return rounds + 1, jnp.where(searching, moved, left), width, found | (searching & done)

    _, time, _, found = jax.lax.while_loop(
        lambda carry: jnp.any(~carry[3] & (carry[1] < stop)),
        look,
        (jnp.int32(0), opening, stop - opening, jnp.zeros(stop.shape, bool)),
    )
    # This adds zero, with the derivative that the jump's time has in the parameters.
    height, slope = jax.jvp(lambda t: argument(p, t), (time,), (jnp.ones_like(time),))
    change = jnp.nan_to_num(height - jax.lax.stop_gradient(height))
    shift = safe_divide(change, jax.lax.stop_gradient(jnp.nan_to_num(slope)))
    return jnp.where(found, time - shift, limit)
