"""One transition of the No-U-Turn sampler (Hoffman and Gelman 2014; Betancourt 2017).

A trajectory is doubled, forwards or backwards at random, until it turns back on itself, and the
next draw is picked from its points by their densities. Here that is one flat loop with one leapfrog
step in each pass. NumPyro's nested loops took longer to compile than most fits take to sample.

Momenta live in the coordinates `z`, where `u = factor @ z`, in which the posterior is nearly round.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpop.core.fusion import compute_once
from jaxpop.random.streams import Stream

MOST_STEPS = 2**10 - 1
_DIVERGENT_ERROR = 1000.0  # in energy
_SPANS = 2 ** np.arange(1, 10, dtype=np.int32)  # in steps, of the parts that may each turn back


class Point(NamedTuple):
    """A point of a trajectory. Loops hold it `packed`, so that a choice is one small kernel."""

    u: jax.Array
    gradient: jax.Array
    force: jax.Array  # the gradient by `z`
    momentum: jax.Array
    lp: jax.Array
    energy: jax.Array

    def packed(self) -> jax.Array:
        return jnp.concatenate([jnp.ravel(part) for part in self])

    @classmethod
    def unpacked(cls, vector: jax.Array) -> "Point":
        size = (len(vector) - 2) // 4
        u, gradient, force, momentum = (vector[k * size : (k + 1) * size] for k in range(4))
        return cls(u, gradient, force, momentum, vector[-2], vector[-1])

    def with_momentum(self, momentum: jax.Array) -> "Point":
        return self._replace(
            momentum=momentum, energy=compute_once(jnp.sum(momentum**2) / 2 - self.lp)
        )


class Trajectory(NamedTuple):
    """A trajectory of NUTS, which grows at its `front`.

    To grow backwards it is turned round, momenta and all.
    """

    front: jax.Array
    back: jax.Array
    chosen: jax.Array
    log_weight: jax.Array
    total_momentum: jax.Array
    # The same for the extension, which counts only if it is finished with no turn inside it.
    candidate: jax.Array
    candidate_log_weight: jax.Array
    first_momenta: jax.Array  # of the extension's latest part of each span
    total_momenta: jax.Array
    n_steps: jax.Array
    uniforms: jax.Array  # for the next step, kept here so that XLA does not draw them at each use
    total_acceptance: jax.Array
    diverging: jax.Array
    is_finished: jax.Array


def _turns_back(firsts: jax.Array, last: jax.Array, totals: jax.Array) -> jax.Array:
    """Say whether it makes a U-turn, for each of some paths that end together, from their end
    momenta and their totals.
    """
    ends = jnp.stack([firsts, jnp.broadcast_to(last, firsts.shape)])
    across = totals - (ends[0] + ends[1]) / 2
    return jnp.any(jnp.sum(ends * across[None], axis=-1) <= 0, axis=0)


def _turned_round(vector: jax.Array) -> jax.Array:
    size = (len(vector) - 2) // 4
    return vector * np.repeat(np.array([1, -1, 1], vector.dtype), [3 * size, size, 2])


def _is_power_of_two(number: jax.Array) -> jax.Array:
    return number & (number - 1) == 0


def transition(
    stream: Stream, start: Point, leapfrog: Callable[[Point], Point], most_steps: jax.Array
) -> Trajectory:
    """Return the finished trajectory from `start`,
    whose momentum must be a fresh standard Normal.
    """

    def uniforms_of(number: ArrayLike) -> jax.Array:
        return jnp.concatenate(stream.uniforms(number, jnp.arange(2)))

    def extend(old: Trajectory) -> Trajectory:
        number = old.n_steps + 1
        for_side, for_candidate, for_choice, _ = old.uniforms
        opens, closes = _is_power_of_two(number), _is_power_of_two(number + 1)
        flips = opens & (for_side < 0.5)
        front = jnp.where(flips, _turned_round(old.back), old.front)
        back = jnp.where(flips, _turned_round(old.front), old.back)

        new = leapfrog(Point.unpacked(front))
        error = jnp.where(jnp.isfinite(new.energy), new.energy - start.energy, jnp.inf)
        log_weight = jnp.logaddexp(jnp.where(opens, -jnp.inf, old.candidate_log_weight), -error)
        is_picked = opens | (for_candidate < jnp.exp(-error - log_weight))
        candidate = jnp.where(is_picked, new.packed(), old.candidate)

        begun = (opens | (number & (_SPANS - 1) == 0))[:, None]
        ended = ((number + 1) & (_SPANS - 1) == 0) & (number >= _SPANS)
        firsts = jnp.where(begun, new.momentum[None], old.first_momenta)
        totals = jnp.where(begun, 0, old.total_momenta) + new.momentum[None]
        total = jnp.where(flips, -old.total_momentum, old.total_momentum)
        total += jnp.where(closes, totals[-1], 0)  # the longest span covers the whole extension
        # The last row is the whole trajectory.
        turns = _turns_back(
            jnp.vstack([firsts, Point.unpacked(back).momentum]),
            new.momentum,
            jnp.vstack([totals, total]),
        )
        diverging = error > _DIVERGENT_ERROR
        is_spoilt, has_turned = diverging | jnp.any(ended & turns[:-1]), closes & turns[-1]
        is_chosen = closes & ~is_spoilt & (for_choice < jnp.exp(log_weight - old.log_weight))
        return Trajectory(
            front=new.packed(),
            back=back,
            chosen=jnp.where(is_chosen, candidate, old.chosen),
            log_weight=jnp.logaddexp(old.log_weight, jnp.where(closes, log_weight, -jnp.inf)),
            total_momentum=total,
            candidate=candidate,
            candidate_log_weight=log_weight,
            first_momenta=firsts,
            total_momenta=totals,
            n_steps=number,
            uniforms=uniforms_of(number + 1),
            total_acceptance=old.total_acceptance + jnp.exp(jnp.minimum(-error, 0)),
            diverging=diverging,
            is_finished=is_spoilt | has_turned | (number >= most_steps),
        )

    here, zero = start.packed(), jnp.zeros_like(start.lp)
    no_momenta = jnp.zeros((len(_SPANS), len(start.u)), here.dtype)
    opening = Trajectory(
        front=here, back=here, chosen=here, log_weight=zero, total_momentum=start.momentum,
        candidate=here, candidate_log_weight=zero, first_momenta=no_momenta,
        total_momenta=no_momenta, n_steps=jnp.int32(0), uniforms=uniforms_of(1),
        total_acceptance=zero, diverging=jnp.array(False), is_finished=jnp.array(False),
    )  # fmt: skip
    return jax.lax.while_loop(lambda trajectory: ~trajectory.is_finished, extend, opening)
