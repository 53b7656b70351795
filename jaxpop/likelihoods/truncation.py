"""The error of a likelihood that sums over only a finite part of the states."""

from collections.abc import Callable

import numpy as np

TOLERANCE = 1e-3
"""Of the log-likelihood, for the sum over all counts of the bounds on their errors."""

_PROBES = 16  # of each sort, which together make one batch
_STRETCH = 1.3  # of the outermost draws about the mean
_LARGEST_BOUND = 10.0  # in log units, which also stands for a likelihood that is lost whole


def mean_truncation(
    probe: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], draws: np.ndarray
) -> np.ndarray:
    """Average the bounds on the error over the posterior, and over any tail that a limit cuts off.

    No draw goes where a limit has taken the likelihood away, so points beyond the outermost draws
    are tried too. Each counts by as much as its density could be. `probe` gives the log density and
    the bounds at each of some points.
    """
    centre = draws.mean(axis=0)
    edges = draws[np.concatenate([draws.argmin(axis=0), draws.argmax(axis=0)])]
    edges = np.resize(edges, (_PROBES, draws.shape[1]))
    usual = draws[np.linspace(0, len(draws) - 1, _PROBES).astype(int)]
    lp, bounds = probe(np.concatenate([usual, centre + _STRETCH * (edges - centre)]))
    with np.errstate(invalid="ignore"):
        at_most = np.where(np.isinf(bounds).any(axis=1), np.inf, lp + bounds.sum(axis=1))
        weights = np.nan_to_num(np.exp(np.minimum(at_most - np.median(lp[:_PROBES]), 0)))
    weights[:_PROBES] = 1
    return weights @ np.minimum(np.nan_to_num(bounds), _LARGEST_BOUND) / _PROBES
