"""The one rule by which interventions fire, under every process.

An intervention is *set off* whenever its condition turns from false to true, whether a reaction,
the clock or another intervention turned it. Those set off then fire in the order of their lines,
over and over until none is left, all at the same moment.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.gradients import safe_sqrt
from jaxpop.distributions.introspection import certain
from jaxpop.model.expression import (
    DRAWS,
    OPERATIONS,
    TIME,
    Call,
    Expression,
    draws_at_random,
    evaluate,
    names,
    walk,
)
from jaxpop.model.reactions import Intervention
from jaxpop.model.rounding import may_be_fractions, rounded_together
from jaxpop.random.samplers import binomial, poisson
from jaxpop.random.streams import Stream

MOST_PASSES = 100
"""Through the lines at one moment. Interventions that are still firing then would never stop."""


CHANCE = "chance of interventions"
"""The name under which a scope holds its `Chance`. No user's name holds a space."""
_FIRST_ROUNDING = 2**30  # a slot of the stream beyond those of the lines' own draws
_SCATTER = np.uint32(0x9E3779B9)  # 2**32 over the golden ratio, whose multiples lie far apart


def _as_counter(date: Any) -> jax.Array:
    """Return thirty-two bits that tell dates apart, also on a clock too large for float32."""
    date = jnp.asarray(date, float)
    coarse = date.astype(jnp.float32)
    word = jax.lax.bitcast_convert_type(coarse, jnp.uint32)
    if date.dtype == jnp.float32:
        return word
    rest = jnp.round((date - coarse.astype(float)) * 2**16).astype(jnp.int64).astype(jnp.uint32)
    return word + rest * _SCATTER


class Chance(Protocol):
    """How a process settles the draws in interventions. With none, each takes its mean."""

    def __call__(self, function: str, arguments: list, number: int, moment: tuple) -> jax.Array:
        """Make one draw.

        `number` counts the draws in the lines. `moment` is the time, and which pass it is.
        """

    def are_above_u(self, shares: list, x: dict, line: int, moment: tuple) -> list[jax.Array]:
        """Return each share compared with the line's uniform number.

        Only whole counts need this.
        """


@dataclasses.dataclass(frozen=True)
class Drawing:
    """Draws for each path from its own stream. They depend on the date, and not on any output."""

    stream: Stream
    whole: bool

    def after(self, n_events: jax.Array) -> "Drawing":
        """Return the stream for a threshold, which two events may cross at times that a float
        cannot tell apart.
        """
        offset = jnp.asarray(n_events + 1).astype(jnp.uint32)
        return Drawing(self.stream._replace(key0=self.stream.key0 + offset), self.whole)

    def are_above_u(self, shares: list, x: dict, line: int, moment: tuple) -> list[jax.Array]:
        slot = _FIRST_ROUNDING + line * MOST_PASSES + moment[1]
        u = self.stream.uniforms(_as_counter(moment[0]), slot)[0]
        return [jnp.greater(*jnp.broadcast_arrays(share, u)) for share in shares]

    def __call__(self, function: str, arguments: list, number: int, moment: tuple) -> jax.Array:
        own = Stream(*self.stream.bits(_as_counter(moment[0]), number * MOST_PASSES + moment[1]))
        key0, key1, *arguments = jnp.broadcast_arrays(*own, *map(certain, arguments))
        own = Stream(key0, key1)
        if not self.whole:
            return jnp.maximum(normal_stand_in(function, arguments, own.normal()), 0)
        if function == "poisson":
            return poisson(own, *arguments)
        # A fraction of an individual, as a continuous map has, lives or dies as one.
        n, chance = arguments
        return binomial(own, jnp.floor(n), chance) + n % 1 * (own.uniforms()[1] < chance)


def normal_stand_in(function: str, arguments: list, noise: jax.Array) -> jax.Array:
    """Return, for a continuous state, a value with the mean and the variance of a draw."""
    mean = OPERATIONS[function](*arguments)
    return mean + safe_sqrt(mean * (1 - arguments[1] if function == "binomial" else 1)) * noise


def with_normal_draws(p: Mapping[str, Any], noise: jax.Array) -> dict[str, Any]:
    """Return the parameters for moment equations, which differentiate by the standard Normal
    `noise` of each draw.
    """
    return {**p, CHANCE: lambda kind, values, k, _: normal_stand_in(kind, values, noise[k])}


def count_draws(interventions: Sequence[Intervention]) -> int:
    values = (value for each in interventions for value in each.assignments.values())
    return sum(isinstance(k, Call) and k.function in DRAWS for value in values for k in walk(value))


def _drawn(expression: Expression, values: Mapping[str, Any], settle: Callable) -> Any:
    if not isinstance(expression, Call) or not draws_at_random(expression):
        return evaluate(expression, values)
    arguments = [_drawn(argument, values, settle) for argument in expression.arguments]
    if expression.function in DRAWS:
        return settle(expression.function, arguments)
    return OPERATIONS[expression.function](*arguments)


class _Moment(NamedTuple):
    """The state, and for each intervention how it stands."""

    x: dict[str, Any]
    holds: list[Any]
    due: list[Any]
    remembered: list[dict[str, Any]]  # its `before(...)` values, from when it was set off


def holds(intervention: Intervention, x: Mapping[str, Any], scope: Mapping[str, Any]) -> jax.Array:
    return jnp.not_equal(evaluate(intervention.condition, {**scope, **x}), 0)


def fire(
    interventions: Sequence[Intervention],
    x: Mapping[str, Any],
    scope: Mapping[str, Any],
    before: Sequence[Any],
    rounded: Collection[str] = (),
) -> dict[str, Any]:
    """Return the state once nothing is left to fire. It is NaN if the interventions never stop.

    Args:
        before: whether each condition held just before this moment.
        rounded: the states that stay whole numbers, by rounding at random.
    """
    numbers = range(len(interventions))
    affected = [
        [k for k in numbers if each.assignments.keys() & set(names(interventions[k].condition))]
        for each in interventions
    ]

    def review(moment: _Moment, which: Sequence[int]) -> _Moment:
        x, held, due, remembered = moment.x, *map(list, moment[1:])
        for k in which:
            now = holds(interventions[k], x, scope)
            set_off = now & ~held[k]
            held[k], due[k] = now, due[k] | set_off
            remembered[k] = {
                name: jnp.where(set_off, evaluate(part, {**scope, **x}), remembered[k].get(name, 0))
                for name, part in interventions[k].remembered.items()
            }
        return _Moment(x, held, due, remembered)

    def one_pass(moment: _Moment, n_passes: Any = 0) -> _Moment:
        draws = itertools.count()

        def settle(is_due: jax.Array, function: str, arguments: list) -> jax.Array:
            if CHANCE not in scope:
                return OPERATIONS[function](*arguments)
            # A draw of nothing is quick, and most lines are not due at most moments.
            arguments = [jnp.where(is_due, arguments[0], 0), *arguments[1:]]
            return scope[CHANCE](function, arguments, next(draws), (scope[TIME], n_passes))

        def are_above_u(x: dict[str, Any], line: int, shares: list) -> list[jax.Array]:
            return scope[CHANCE].are_above_u(shares, x, line, (scope[TIME], n_passes))

        for k, each in enumerate(interventions):
            x, due = dict(moment.x), list(moment.due)
            values = {**scope, **moment.x, **moment.remembered[k]}
            for name, expression in each.assignments.items():
                value = _drawn(expression, values, functools.partial(settle, due[k]))
                x[name] = jnp.where(due[k], value, x[name])
            if (doubtful := may_be_fractions(each, rounded)) and CHANCE in scope:
                # A state that already holds a fraction is no count, and is left as it is set.
                counts = {name: due[k] & (moment.x[name] % 1 == 0) for name in doubtful}
                whole = rounded_together(
                    [jnp.where(counts[name], x[name], 0) for name in doubtful],
                    functools.partial(are_above_u, x, k),
                )
                for name, value in zip(doubtful, whole, strict=True):
                    x[name] = jnp.where(counts[name], value, x[name])
            due[k] = jnp.zeros_like(due[k])
            moment = review(moment._replace(x=x, due=due), affected[k])
        return moment

    nothing_due = [jnp.zeros((), bool) for _ in numbers]
    opening = review(_Moment(dict(x), list(before), nothing_due, [{} for _ in numbers]), numbers)
    if not any(k < line for line in numbers for k in affected[line]):
        return one_pass(opening).x  # no line can set off an earlier one

    def unfinished(moment: _Moment) -> jax.Array:
        return jnp.any(jnp.stack(moment.due), axis=0)

    values = [value for name, value in scope.items() if name != CHANCE]
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((opening, values))))
    _, moment = jax.lax.while_loop(
        lambda carry: (carry[0] < MOST_PASSES) & jnp.any(unfinished(carry[1])),
        lambda carry: (carry[0] + 1, one_pass(carry[1], carry[0])),
        (0, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), opening)),
    )
    return {name: jnp.where(unfinished(moment), jnp.nan, value) for name, value in moment.x.items()}
