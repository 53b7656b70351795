"""What the Gaussian filter foresees: the log-likelihood of all later counts, given the state now.

With each step and each count made linear about the filter's mean, that is a quadratic. It is found
by a backward information filter (Fraser and Potter 1969). A quadratic is held as in
`core/quadratics.py`, in the state's difference from that mean. If A is the cost of what follows a
step, with the step's slopes F, its noise Q and its gap g from the next mean, then the cost before
it is

    M' (1 + A Q)^-1 A M,    where M = [[F, g], [0, 1]].
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpop.core.quadratics import product, with_one
from jaxpop.likelihoods.gaussian.stepping import Linearised, StepFilter
from jaxpop.likelihoods.timeline import Rows

_BLUR_OF_A_COUNT = 0.25  # a variance, which tells a near miss of an exact count from a far one


class Foresight(NamedTuple):
    """For each row of a timeline, after its own counts."""

    mean: jax.Array
    quadratic: jax.Array

    def promise(self, state: jax.Array) -> jax.Array:
        """Return the log-likelihood that one row foresees for a flat state, up to a constant."""
        gap = state - self.mean
        slopes = self.quadratic[-1, :-1] + jnp.sum(self.quadratic[:-1, :-1] * gap[None], axis=1) / 2
        return -jnp.sum(slopes * gap)


def _cost_of_counts(own: StepFilter, mean: jax.Array, row: Rows) -> jax.Array:
    total = jnp.zeros((len(mean) + 1,) * 2)
    for names, observation in own.observations(mean, row):

        def of_one(place: Any, count: jax.Array, observation: Any = observation) -> jax.Array:
            seen = observation(place)
            point = jnp.maximum(mean[seen.read], seen.lowest)
            (expected, variance), slopes = seen.moments(point), jax.jacfwd(seen.moments)(point)[0]
            variance += _BLUR_OF_A_COUNT * (seen.family in ("count", "exact", "mass"))
            line = with_one(jnp.zeros_like(mean).at[seen.read].set(slopes), expected - count)
            cost = line[:, None] * line[None] / variance
            return jnp.where(jnp.isfinite(cost).all() & (not seen.bound), cost, 0)

        counts = jnp.stack([row.counts[name] for name in names])
        total += jax.vmap(of_one)(jnp.arange(len(names)), counts).sum(axis=0)
    return total


def foresight(own: StepFilter, rows: Rows, counted_rows: Any) -> Foresight:
    found = own.run(rows, counted_rows)
    counted = jax.vmap(lambda mean, row: _cost_of_counts(own, mean, row))(found.mean, rows)
    size = found.mean.shape[1] + 1

    def back(later: jax.Array, item: tuple[Linearised, Any, Any, Any]) -> tuple:
        step, next_mean, goes_on, counted = item
        blurred = jnp.linalg.solve(
            jnp.eye(size) + product(later, jnp.pad(step.noise, (0, 1))), later
        )
        move = jnp.eye(size).at[:-1].set(jnp.column_stack([step.slopes, step.mean - next_mean]))
        cost = product(move.T, product(blurred, move))
        cost = jnp.where(goes_on & jnp.isfinite(cost).all(), (cost + cost.T) / 2, 0)
        return cost.at[-1, -1].set(0) + counted, cost

    items = found.step, jnp.roll(found.mean, -1, axis=0), rows.goes_on, counted
    return Foresight(
        found.mean, jax.lax.scan(back, jnp.zeros((size, size)), items, reverse=True)[1]
    )
