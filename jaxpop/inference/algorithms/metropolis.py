"""The one Metropolis-Hastings move: a step of a random walk, or a jump to a draw from a mixture.

It leaves this density as it is, also where the ratio is a noisy estimate whose exponential is
unbiased (Andrieu and Roberts 2009):

    log density(u) = log_base(u) + temperature * log_ratio(u).

A move from u to v is accepted with the chance min(1, density(v) q(u) / (density(u) q(v))), where q
is the mixture's density for a jump, and 1 for a step. No random number depends on u, so they are
all drawn beforehand, and the same code then runs in NumPy or inside a kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.inference.algorithms.mixture import Mixture, MixtureDensity
from jaxpop.inference.checkpoints import storable

#: Over the root of the dimension, the best step in sds (Roberts, Gelman and Gilks 1997).
_USUAL_STEP = 2.38
_SHORTEST_STEP = 0.1  # as a share of the usual one, for where the mixture is much too wide
_WORTH_OF_A_JUMP = 3  # in steps, once it is accepted
_JUMP_SHARES = (0.2, 0.85)  # so that either sort of move can show that it has begun to work


@storable
class Population(NamedTuple):
    """Points with their densities. Every array has a row for each point."""

    u: Any
    log_base: Any
    log_ratio: Any
    extras: Any = None  # whatever else travels with a point, such as its hidden path

    def take(self, rows: np.ndarray) -> "Population":
        return jax.tree.map(lambda table: table[rows], self)


class Innovations(NamedTuple):
    """The random numbers of some moves."""

    jumps: Any  # whether each is a jump
    vectors: Any  # a jump's destination, or a step
    thresholds: Any  # the log of a uniform number

    @classmethod
    def draw(
        cls, rng: np.random.Generator, mixture: Mixture, n: int, jump_share: float
    ) -> "Innovations":
        size = mixture.centres.shape[1]
        jumps = rng.random(n) < jump_share
        lengths = _USUAL_STEP / size**0.5 * _SHORTEST_STEP ** (rng.random((n, 1)) ** 2)
        steps = lengths * mixture.steps(rng, n)[1]
        vectors = np.where(jumps[:, None], mixture.draw(rng, n), steps)
        return cls(jumps, vectors, -rng.exponential(size=n))


def move(
    population: Population,
    innovations: Innovations,
    log_proposal: MixtureDensity,
    evaluate: Callable[[Any], Population],
    temperature: float = 1.0,
    xp: Any = np,
) -> tuple[Population, Any, Population]:
    """Return the new population, whether each point moved, and the points that were tried.

    `xp` is NumPy, or `jax.numpy` in a kernel.
    """
    jumps, vectors, thresholds = innovations
    tried = evaluate(xp.where(jumps[:, None], vectors, population.u + vectors))
    with np.errstate(invalid="ignore"):
        rise = tried.log_base - population.log_base
        rise = rise + temperature * (tried.log_ratio - population.log_ratio)
        asymmetry = log_proposal(population.u, xp) - log_proposal(tried.u, xp)
        accepted = rise + xp.where(jumps, asymmetry, 0) > thresholds
    moved = jax.tree.map(lambda new, old: xp.where(accepted, new.T, old.T).T, tried, population)
    return moved, accepted, tried


def next_jump_share(jumps: np.ndarray, accepted: np.ndarray) -> float:
    """Return the share of moves that are to be jumps.

    An accepted jump is worth several accepted steps, so jumps lead unless they seldom land.
    """
    landing = np.sum(accepted & jumps) / max(np.sum(jumps), 1)
    return float(np.clip(_WORTH_OF_A_JUMP * landing, *_JUMP_SHARES))
