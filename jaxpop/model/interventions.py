"""The one rule by which interventions fire, under every process.

An intervention is *set off* whenever its condition turns from false to true, whether a reaction,
the clock or another intervention turned it. Those set off then fire in the order of their lines,
over and over until none is left, all at the same moment.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.model.expression import evaluate, names
from jaxpop.model.reactions import Intervention

MOST_PASSES = 100
"""Through the lines at one moment. Interventions that are still firing then would never stop."""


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
    """The state once nothing is left to fire. It is NaN if the interventions never stop.

    Args:
        before: whether each condition held just before this moment.
        rounded: the species that take only whole values.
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

    def one_pass(moment: _Moment) -> _Moment:
        for k, each in enumerate(interventions):
            x, due = dict(moment.x), list(moment.due)
            for name, expression in each.assignments.items():
                value = evaluate(expression, {**scope, **moment.x, **moment.remembered[k]})
                x[name] = jnp.where(due[k], jnp.round(value) if name in rounded else value, x[name])
            due[k] = jnp.zeros_like(due[k])
            moment = review(moment._replace(x=x, due=due), affected[k])
        return moment

    nothing_due = [jnp.zeros((), bool) for _ in numbers]
    opening = review(_Moment(dict(x), list(before), nothing_due, [{} for _ in numbers]), numbers)
    if not any(k < line for line in numbers for k in affected[line]):
        return one_pass(opening).x  # no line can set off an earlier one

    def unfinished(moment: _Moment) -> jax.Array:
        return jnp.any(jnp.stack(moment.due), axis=0)

    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((opening, scope))))
    _, moment = jax.lax.while_loop(
        lambda carry: (carry[0] < MOST_PASSES) & jnp.any(unfinished(carry[1])),
        lambda carry: (carry[0] + 1, one_pass(carry[1])),
        (0, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), opening)),
    )
    return {name: jnp.where(unfinished(moment), jnp.nan, value) for name, value in moment.x.items()}
