"""A search of the prior that needs no gradient, and bears noise and NaN."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxpop.priors.batches import prior_draws
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream

POPULATION = 32  # which is one batch of a costly likelihood
PRIOR_BATCHES = 8  # populations of prior draws that a search usually begins with
_MOST_GENERATIONS = 150  # which only a flat or very noisy density reaches
_STOPS = 8  # along a line between two points, each of which is scored four times
_VALLEY_DEPTH = 2.0  # in log units, which is beyond a tuned filter's noise


def valley_between(
    one: np.ndarray, other: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray]
) -> bool:
    """Say whether the line between two points dips below both, by more than noise would make it."""
    stops = np.linspace(one, other, _STOPS, dtype=one.dtype)
    values = log_density(np.repeat(stops, POPULATION // _STOPS, axis=0)).reshape(_STOPS, -1)
    heights = np.median(np.nan_to_num(values, nan=-np.inf, neginf=-np.inf), axis=1)
    return bool(heights.min() < min(heights[0], heights[-1]) - _VALLEY_DEPTH)


def other_neighbourhoods(
    stream: Stream,
    space: Space,
    log_density: Callable[[np.ndarray], np.ndarray],
    known: list[np.ndarray],
) -> Iterator[np.ndarray]:
    """Yield where other modes may lie: good prior draws, far from the `known` and each other.

    Each is the first row of a population of its nearest draws.
    """
    points = np.array(prior_draws(space, stream, PRIOR_BATCHES * POPULATION, pooled=True))
    values = np.concatenate([log_density(batch) for batch in np.split(points, PRIOR_BATCHES)])
    good = points[np.argsort(-values)[: min(POPULATION, np.isfinite(values).sum())]]
    spreads, taken = np.subtract(*np.percentile(points, [75, 25], axis=0)), list(known)

    def distances(rows: np.ndarray, point: np.ndarray) -> np.ndarray:
        return np.linalg.norm((rows - point) / np.where(spreads > 0, spreads, 1), axis=1)

    for _ in good:
        taken.append(good[np.min([distances(good, point) for point in taken], axis=0).argmax()])
        yield points[np.argsort(distances(points, taken[-1]))[:POPULATION]]


def evolve(
    stream: Stream,
    space: Space,
    log_density: Callable[[np.ndarray, Any], np.ndarray],
    n_batches: int,
    slack: float = 0.0,
    start: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Run differential evolution (Storn and Price 1997) from the best of many prior draws.

    It moves only plain parameters and baselines, and holds effects at zero. `log_density`
    takes POPULATION points, and the values that they must beat to be of use. Returns points and
    values, best first, once the values are about as spread as a posterior's, or within the share
    `slack` of the best. `start` takes the place of the prior draws, to carry on from a search.
    """
    rng, shared = stream.numpy(), space.shared

    def score(points: np.ndarray, rivals: Any) -> np.ndarray:
        values = np.asarray(log_density(points, rivals), float)
        return np.where(np.isfinite(values), values, -np.inf)

    n = n_batches * POPULATION
    points = np.array(prior_draws(space, stream, n, pooled=True) if start is None else start)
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
