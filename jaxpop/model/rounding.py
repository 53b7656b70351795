"""Rounding what an intervention sets to whole individuals, at random, so that its mean is kept.

A value of 3.6 becomes 4 with the chance 0.6, and otherwise 3. The values of one line share one
uniform number u, by systematic sampling. With c the running total of their fractions, and
C = floor(c) + (u < c mod 1), each is rounded up where C rises. So a line that moves individuals
from one state to another keeps their total.
"""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.core.gradients import safe_divide
from jaxpop.model.expression import COMPARISONS, Call, Expression
from jaxpop.model.reactions import Intervention

#: A fraction this near to a whole number may be only the float's error, as in 0.1 * 250.
_ROUNDINGS_OF_ERROR, _MOST_ERROR = 2, 2.0**-6

BRANCH, WEIGHT = "branch of the roundings", "chance of that branch"
MOST_BRANCHINGS = 6
"""How many fractions the master equation follows at one moment. Each one doubles its work."""


def _is_whole(expression: Expression, whole: Collection[str]) -> bool:
    if not isinstance(expression, Call):
        return expression in whole if isinstance(expression, str) else expression.is_integer()
    function, parts = expression
    if function in ("floor", "ceil", "and", "or", "poisson", *COMPARISONS):
        return True
    if function == "binomial":
        return _is_whole(parts[0], whole)
    keeps_whole = function in ("+", "-", "*", "min", "max", "abs", "where")
    return keeps_whole and all(_is_whole(part, whole) for part in parts[function == "where" :])


def may_be_fractions(line: Intervention, whole: Collection[str]) -> list[str]:
    """Return those of the `whole` states to which the line might give a fraction."""
    return [
        k for k, value in line.assignments.items() if k in whole and not _is_whole(value, whole)
    ]


def rounded_together(
    values: Sequence[jax.Array], are_above_u: Callable[[list[jax.Array]], Sequence[jax.Array]]
) -> list[jax.Array]:
    """Return whole numbers with these means. `are_above_u` compares each of some shares with u."""
    lows, shares, share, error = [], [], jnp.zeros(()), jnp.zeros(())
    for value in values:
        error += _ROUNDINGS_OF_ERROR * jnp.finfo(value.dtype).eps * jnp.abs(value)
        total = share + jnp.where(jnp.isfinite(value), value - jnp.floor(value), 0)
        is_whole = jnp.abs(total - jnp.round(total)) <= jnp.minimum(error, _MOST_ERROR)
        total = jnp.where(is_whole, jnp.round(total), total)
        share = total - jnp.floor(total)
        lows.append(jnp.floor(value) + jnp.floor(total))
        shares.append(share)
    ups: list[Any] = [up.astype(share.dtype) for up in are_above_u(shares)]
    return [low + up - was for low, up, was in zip(lows, ups, [0, *ups], strict=False)]


@dataclasses.dataclass(frozen=True)
class Branching:
    """In place of a draw, follows one of the ways in which the roundings could fall.

    Each rounding that could go either way uses up one binary digit of the state `BRANCH`, and
    multiplies the state `WEIGHT` by the chance of the way that the digit picks.
    """

    def are_above_u(self, shares: list[jax.Array], x: dict[str, Any], *_: Any) -> list[jax.Array]:
        """Compare each share with the line's uniform number, and update `x` in place."""
        low, high, answers = jnp.zeros(()), jnp.ones(()), []  # what is known of u so far
        for share in shares:
            chance = safe_divide(*jnp.broadcast_arrays(share - low, high - low))
            is_open, digit = (chance > 0) & (chance < 1), x[BRANCH] % 2 == 1
            is_above = jnp.where(is_open, digit, chance >= 1)
            x[WEIGHT] *= jnp.where(is_open, jnp.where(digit, chance, 1 - chance), 1)
            x[BRANCH] = jnp.where(is_open, x[BRANCH] // 2, x[BRANCH])
            high = jnp.where(is_above, jnp.minimum(high, share), high)
            low = jnp.where(is_above, low, jnp.maximum(low, share))
            answers.append(is_above)
        return answers


def every_branch(
    n_roundings: int, intervene: Callable[[dict], Mapping[str, Any]], x: Mapping[str, Any]
) -> tuple[dict[str, jax.Array], jax.Array]:
    """Return every state that `intervene` could give under `Branching`, and its chance.

    Both gain a first axis of branches. A chance is NaN if there were too many to follow.
    """
    ones = jnp.ones(jnp.broadcast_shapes(*map(jnp.shape, x.values())))

    def follow(branch: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
        after = intervene({**x, BRANCH: branch * ones, WEIGHT: ones})
        # A branch with digits to spare is the same as one that has none.
        weight = jnp.where(after[BRANCH] == 0, after[WEIGHT], 0)
        return {name: jnp.broadcast_to(after[name], ones.shape) for name in x}, weight

    states, weights = jax.vmap(follow)(jnp.arange(2.0 ** min(n_roundings, MOST_BRANCHINGS)))
    return states, jnp.where(jnp.sum(weights, axis=0, keepdims=True) < 1 - 1e-5, jnp.nan, weights)
