"""The one tempering step, from any density to any other (Del Moral, Doucet and Jasra 2006).

A population follows `log_base + temperature * log_ratio` as the temperature rises from 0 to 1. The
base may be the prior, an approximate posterior, or the posterior of the earlier counts. Each step
raises the temperature as far as the weights `exp(rise * log_ratio)` can bear, and then resamples
the points and moves them. The product of the mean weights estimates the ratio of the two densities'
normalising constants.
"""

import functools
from typing import NamedTuple, Protocol

import numpy as np

from jaxpop.core.logs import log_mean_exp
from jaxpop.inference.algorithms.metropolis import Innovations, Population, move, next_jump_share
from jaxpop.inference.algorithms.mixture import fit_mixture
from jaxpop.inference.algorithms.weights import largest_power, resample_indices
from jaxpop.inference.checkpoints import storable
from jaxpop.random.streams import Stream

_MOST_COMPONENTS = 4  # of the mixture that guides the moves, which is fitted anew at each step
_FIRST_JUMP_SHARE = 0.7
_MOVES_TO_JUDGE = 3  # before a population can count as stuck


@storable
class Tempered(NamedTuple):
    """A weighted population, made of independent runs that share only their tuning."""

    population: Population  # with the runs end to end
    log_weights: np.ndarray  # (runs, points)
    log_evidence: np.ndarray  # of each run, so far
    temperature: float = 0.0
    jump_share: float = _FIRST_JUMP_SHARE

    @classmethod
    def of(cls, population: Population, n_runs: int = 1) -> "Tempered":
        return cls(population, np.zeros(len(population.u)).reshape(n_runs, -1), np.zeros(n_runs))


class Effort(NamedTuple):
    """How long to go on moving a population after it has been resampled."""

    most_moves: int
    accepted_moves: float = 0.0  # that are wanted of each point, on average
    moved_share: float = 0.0  # of the points, that must have moved at least once
    stuck_below: float = 0.0  # an acceptance rate at which more moves are not worth their cost


class Movement(NamedTuple):
    moved_share: float = 1.0
    is_stuck: bool = False


class Evaluate(Protocol):
    def __call__(self, stream: Stream, u: np.ndarray, state: Tempered) -> Population:
        """Score the points that are proposed to a population."""


def raise_temperature(state: Tempered, wanted: float) -> Tempered:
    """Reweight the points, as far as leaves them the `wanted` effective size."""
    log_ratios = state.population.log_ratio.reshape(state.log_weights.shape)
    remaining = 1 - state.temperature
    rise = largest_power(log_ratios, wanted, remaining, state.log_weights)
    log_weights = state.log_weights + rise * log_ratios
    gains = np.asarray(log_mean_exp(log_weights, axis=1))
    return state._replace(
        log_weights=log_weights - np.where(np.isfinite(gains), gains, 0)[:, None],
        log_evidence=state.log_evidence + gains,
        temperature=1.0 if rise == remaining else state.temperature + rise,
    )


def _resampled(rng: np.random.Generator, state: Tempered, size: int) -> Tempered:
    """Resample each run to this size.

    A run that has lost every point borrows the others', and keeps its evidence of zero.
    """
    chosen = [
        run * len(row) + resample_indices(rng, row, size)
        if np.isfinite(row).any()
        else resample_indices(rng, state.log_weights.ravel(), size)
        for run, row in enumerate(state.log_weights)
    ]
    population = state.population.take(np.concatenate(chosen))
    return state._replace(population=population, log_weights=np.zeros((len(chosen), size)))


def rejuvenate(
    stream: Stream, state: Tempered, evaluate: Evaluate, effort: Effort, size: int
) -> tuple[Tempered, Movement]:
    """Resample each run to this many points, and move them at the present temperature."""
    rng = stream.numpy()
    mixture = fit_mixture(rng, state.population.u, state.log_weights.ravel(), _MOST_COMPONENTS)
    state = _resampled(rng, state, size)
    n_accepted = np.zeros(state.log_weights.size)
    for number in range(1, effort.most_moves + 1):
        innovations = Innovations.draw(rng, mixture, len(n_accepted), state.jump_share)
        score = functools.partial(evaluate, stream.child(number), state=state)
        population, accepted, _ = move(
            state.population, innovations, mixture.log_density, score, state.temperature
        )
        jump_share = next_jump_share(innovations.jumps, accepted)
        state = state._replace(population=population, jump_share=jump_share)
        n_accepted += accepted
        is_stuck = number >= _MOVES_TO_JUDGE and n_accepted.mean() < effort.stuck_below * number
        movement = Movement(float(np.mean(n_accepted > 0)), bool(is_stuck))
        has_mixed = n_accepted.mean() > effort.accepted_moves
        if is_stuck or (has_mixed and movement.moved_share > effort.moved_share):
            break
    return state, movement
