"""A search of the prior that needs no gradient, and bears noise and NaN."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpop.priors.batches import prior_draws
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream

POPULATION = 32
_MOST_GENERATIONS = 150


def evolve(
    stream: Stream,
    space: Space,
    log_density: Callable[[np.ndarray, Any], np.ndarray],
    n_batches: int,
    slack: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Differential evolution (Storn and Price 1997) from the best of many prior draws.

    It moves only plain parameters and baselines, and holds effects at zero. `log_density`
    takes POPULATION points, and the values that they must beat to be of use. Returns points and
    values, best first, once the values are about as spread as a posterior's, or within the share
    `slack` of the best.
    """
    rng, shared = stream.numpy(), space.shared

    def score(points: np.ndarray, rivals: Any) -> np.ndarray:
        values = np.asarray(log_density(points, rivals), float)
        return np.where(np.isfinite(values), values, -np.inf)

    points = np.array(prior_draws(space, stream, n_batches * POPULATION, pooled=True))
    values = np.full(len(points), -np.inf)
    for batch in np.split(np.arange(len(points)), n_batches):
        values[batch] = score(points[batch], np.sort(values)[-POPULATION])
    for _ in range(_MOST_GENERATIONS):
        order = np.argsort(-values, kind="stable")[:POPULATION]
        points, values = points[order], values[order]
        if values[0] == -np.inf:
            break
        # A posterior's log density varies by about half the number of its coordinates.
        good, poor = values[POPULATION // 8], values[-POPULATION // 4]
        if poor > good - 1 - shared.sum() / 2 - slack * abs(values[0]):
            break
        leaders = points[rng.integers(POPULATION // 4, size=POPULATION)]
        differences = points[rng.permutation(POPULATION)] - points[rng.permutation(POPULATION)]
        weights = rng.uniform(0.4, 1.0, (POPULATION, 1))
        trials = (points + weights * (leaders - points + differences)).astype(points.dtype)
        trial_values = score(trials, values)
        better = trial_values > values
        points[better], values[better] = trials[better], trial_values[better]
    order = np.argsort(-values, kind="stable")
    return points[order], values[order]
