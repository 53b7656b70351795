"""A finite box of whole-number states, and what the likelihoods that sum over one have in common.

Probability that leaves the box is dropped and tallied, so each count's probability is a lower bound
whose error is bounded in turn (Munsky and Khammash 2006). The box grows until that is negligible.
"""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.core.errors import listing
from jaxpop.likelihoods.interface import Likelihood, Probe, TooLargeError
from jaxpop.likelihoods.truncation import TOLERANCE, mean_truncation

MOST_STATES = 250_000
GROWTH = 1.5  # of an axis that loses too much, which is far more than a geometric tail needs
_HEADROOM = 16  # above the largest count, in the first guess at a limit
_MARGIN = 5  # by which a box must beat its tolerance, so that a later check seldom fails


def first_size(largest: float) -> int:
    """Guess the states that an axis needs, from the largest value that it is known to reach."""
    return math.ceil(1.5 * largest + _HEADROOM) + 1


@dataclasses.dataclass(frozen=True)
class StateBox:
    """The states are numbered in row-major order."""

    axes: tuple[str, ...]
    sizes: tuple[int, ...]

    @property
    def n_states(self) -> int:
        return math.prod(self.sizes)

    @property
    def strides(self) -> np.ndarray:
        return np.array([math.prod(self.sizes[k + 1 :]) for k in range(len(self.sizes))])

    @property
    def places(self) -> np.ndarray:
        """Return each state's place along each axis."""
        return np.indices(self.sizes).reshape(len(self.sizes), -1)

    def gather(self, mass: jax.Array, places: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Put each row of `mass` at its column of `places`.

        Also returns the mass that fell off each axis.
        """
        outside = (places < 0) | (places >= np.array(self.sizes)[:, None])
        numbers = jnp.sum(places.astype(jnp.int32) * self.strides[:, None].astype(np.int32), axis=0)
        numbers = jnp.where(outside.any(axis=0), self.n_states, numbers)
        gathered = jnp.zeros((self.n_states, *mass.shape[1:])).at[numbers].add(mass, mode="drop")
        outside = outside.reshape(outside.shape + (1,) * (mass.ndim - 1))
        return gathered, jnp.sum(jnp.where(outside, mass[None], 0), axis=1)

    def with_sizes(self, sizes: Any) -> Self:
        box = dataclasses.replace(self, sizes=tuple(map(int, sizes)))
        if box.n_states > MOST_STATES:
            raise TooLargeError(
                f"A sum over the hidden counts would need {box.n_states:,} states of "
                f"{listing(self.axes)}, and takes at most {MOST_STATES:,}. Use jp.fit, which needs "
                "no such limit."
            )
        return box


def relative_errors(lost: jax.Array, log_ceiling: Any, contribution: jax.Array) -> jax.Array:
    """Return the most by which a count's probability could rise, as a share, were nothing lost.

    No state outside the box gives the count a log probability above the `log_ceiling`.
    """
    errors = jnp.where(lost > 0, jnp.exp(jnp.log(lost) + log_ceiling - contribution), 0)
    return jnp.where(jnp.isnan(errors), jnp.inf, errors)


@dataclasses.dataclass(frozen=True)
class OnABox(Likelihood):
    """Its box is first guessed from the counts. A stage then has it `widened` as needed."""

    truncates = True

    def adapted_to(self, probe: Probe, draws: np.ndarray, only_finer: bool = False) -> Self:
        likelihood = self
        while True:
            bounds = _MARGIN * mean_truncation(functools.partial(probe, likelihood), draws)
            if bounds.sum() <= TOLERANCE:
                return likelihood
            likelihood = likelihood.widened(bounds)

    def shaped(self, probe: Probe, draws: np.ndarray) -> bool:
        return bool(mean_truncation(functools.partial(probe, self), draws).sum() > TOLERANCE)


def are_too_large(error_bounds: np.ndarray) -> np.ndarray:
    """Say which of the bounds take more than their share of the tolerance."""
    return error_bounds > TOLERANCE / len(error_bounds)
