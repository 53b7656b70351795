"""How noisy a particle filter's log-likelihood is, and the number of particles that suits it."""

from typing import NamedTuple

import numpy as np

from jaxpop.methods.automatic.targets import SMALL_BATCH, Target, possible
from jaxpop.random.streams import Stream

FEWEST_PARTICLES, MOST_PARTICLES = 16, 2**14
#: Weights lose the factor exp(variance) of their worth, and each costs in proportion to
#: 1 / variance, so 1 is best. The aim is lower, since a filter's tails are heavier than that says.
AIMED_VARIANCE = 0.7
_TOLERATED = 0.25, 2.2  # times the aim, since the optimum is flat and each change compiles anew
_LARGEST_MEASURABLE = 12.0  # for one pair of filters, which also stands for a dead one
_LONG_SERIES = 200
_SATURATED = 4.0  # a variance above which the measurement is only a lower bound


class Noise(NamedTuple):
    by_unit: np.ndarray  # the variance of each unit's log-likelihood
    lp: np.ndarray  # (2, points): the two estimates at each point

    @property
    def variance(self) -> float:
        """Of the sum. Where the filters were too poor to tell, it errs high."""
        return float(np.sum(np.where(self.by_unit > _SATURATED, 2, 1) * self.by_unit))


def n_pairs(target: Target) -> int:
    """Few where a sum of many terms makes the noise bell-shaped, and more for a cheap filter."""
    likelihood = target.likelihood
    if likelihood.n_units >= 4 or likelihood.series.times.size > _LONG_SERIES:
        return SMALL_BATCH // 2
    return SMALL_BATCH * (2 if likelihood.lanes <= 256 else 1)


def measure_noise(stream: Stream, target: Target, draws: np.ndarray) -> Noise:
    """By two filters at each of the first few draws."""
    points = draws[: n_pairs(target)]
    scores = target(stream, np.concatenate([points, points]))
    lp = possible(scores["lp"]).reshape(2, -1)
    first, second = possible(scores["by_unit"]).reshape(2, len(points), -1)
    with np.errstate(invalid="ignore"):
        squares = np.fmin((first - second) ** 2 / 2, _LARGEST_MEASURABLE)
    # Two dead filters may mean an impossible point, unless that is the rule.
    both_dead = np.isinf(first) & np.isinf(second)
    counted = ~both_dead | (both_dead.mean(axis=0) > 0.5)
    return Noise(np.sum(squares * counted, axis=0) / counted.sum(axis=0), lp)


def power_of_two(n: float, most: int = MOST_PARTICLES) -> int:
    return int(2 ** np.round(np.log2(np.clip(n, FEWEST_PARTICLES, max(most, FEWEST_PARTICLES)))))


def particles_for(n: int, variance: float, aim: float, most: int = MOST_PARTICLES) -> int:
    """The number to use in place of `n`, which gave this variance."""
    if _TOLERATED[0] * aim < variance < _TOLERATED[1] * aim:
        return n
    return power_of_two(n * np.clip(variance / aim, 1 / 8, 64), most)
