"""The one particle tuner: how noisy a filter's log-likelihood is, and the particles that suit it.

The variance of a filter's log-likelihood falls as one over its number of particles, once it is
small. Two filters at one point estimate it by half the square of their difference.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FEWEST_PARTICLES = 16  # which fill a CPU's vectors
MOST_PARTICLES = 2**14
#: Weights lose the factor exp(variance) of their worth, and each costs in proportion to
#: 1 / variance, so 1 is best. For chains the optimum is much the same (Doucet, Pitt, Deligiannidis
#: and Kohn 2015). The aim is lower, since a filter's tails are heavier than those rules suppose.
AIMED_VARIANCE = 0.7
#: Times the aim, within which a variance is left alone. The optimum is flat, and each change of the
#: particles compiles anew.
_TOLERATED = (0.25, 2.2)
_LARGEST_CHANGE = (1 / 8, 64)  # beyond which the law of 1 / n is not to be trusted at all
_TRUSTED_GROWTH = 4  # up to which that law is trusted without another measurement
_LARGEST_MEASURABLE = 12.0  # for one pair of filters, which also stands for a dead one
_SATURATED = 4.0  # a variance above which the measurement is only a lower bound


class Noise(NamedTuple):
    by_unit: np.ndarray  # the variance of each unit's log-likelihood

    @classmethod
    def between(cls, first: np.ndarray, second: np.ndarray) -> "Noise":
        """Measure it from two estimates of each unit's log-likelihood, each (points, units)."""
        with np.errstate(invalid="ignore"):
            squares = np.fmin((first - second) ** 2 / 2, _LARGEST_MEASURABLE)
        # Two dead filters may mean an impossible point, unless that is the rule.
        both_dead = ~np.isfinite(first) & ~np.isfinite(second)
        counted = ~both_dead | (both_dead.mean(axis=0) > 0.5)
        return cls(np.sum(squares * counted, axis=0) / counted.sum(axis=0))

    @property
    def variance(self) -> float:
        """Return the variance of the sum over units.

        Where the filters were too poor to tell, it errs high.
        """
        return float(np.sum(np.where(self.by_unit > _SATURATED, 2, 1) * self.by_unit))


def power_of_two(n: float, most: int = MOST_PARTICLES) -> int:
    """Return the nearest usual number of particles, so that like fits share a kernel."""
    return int(2 ** np.round(np.log2(np.clip(n, FEWEST_PARTICLES, max(most, FEWEST_PARTICLES)))))


def particles_for(n: int, variance: float, aim: float, most: int = MOST_PARTICLES) -> int:
    """Return the number of particles to use in place of `n`, which gave this variance."""
    if _TOLERATED[0] * aim < variance < _TOLERATED[1] * aim:
        return n
    return power_of_two(n * np.clip(variance / aim, *_LARGEST_CHANGE), most)


def tune_particles(
    measure: Callable[[int], float],
    n: int,
    aim: float,
    most: int = MOST_PARTICLES,
    keeps_the_last: bool = False,
) -> tuple[int, float]:
    """Return the particles that bring a variance near its aim, and the variance to expect of them.

    Args:
        measure: runs filters of this many particles, and returns their variance.
        keeps_the_last: whether the caller will use what the last call of `measure` computed. The
            particles then only grow, and the number returned is always one that was measured.
    """
    while True:
        variance = measure(n)
        wanted = particles_for(n, variance, aim, most)
        if keeps_the_last and wanted <= n:
            return n, variance
        if not keeps_the_last and wanted <= _TRUSTED_GROWTH * n:
            return wanted, variance * n / wanted
        n = wanted
