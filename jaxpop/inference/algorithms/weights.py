"""Importance weights: their effective size, their tail, and resampling by them.

For normalised weights w, the effective size is 1 / sum(w**2) (Kong, Liu and Wong 1994).
"""

from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

_LARGEST_EXPONENT = 700  # that float64 can take


def nan_to_neg_inf(logs: Any) -> np.ndarray:
    """Put -inf in place of NaN. A point at which the model gives no number is taken as
    impossible.
    """
    return np.where(np.isfinite(logs), logs, -np.inf)


def concatenated(batches: list[Any]) -> Any:
    """Join batches of the same structure, array by array."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def effective_size(log_weights: np.ndarray) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / np.sum(softmax(log_weights) ** 2))


def effective_size_of_moments(log_weights: np.ndarray, u: np.ndarray) -> float:
    """Return the least for any coordinate's mean or sd, since weights do most harm in the tails.

    For the mean of f, it is sum(w (f - mean)**2) / sum(w**2 (f - mean)**2) (Owen 2013, chapter 9).
    """
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = softmax(log_weights)
    squares = (u - weights @ u) ** 2
    for_means, for_variances = (
        np.min(weights @ terms / np.maximum(weights**2 @ terms, 1e-300))
        for terms in (squares, (squares - weights @ squares) ** 2)
    )
    # An sd's error is only half of its variance's, so that can do with fewer.
    return float(max(min(1 / np.sum(weights**2), for_means, 2 * for_variances), 1))


def largest_power(
    log_ratios: np.ndarray, wanted: float, most: float = 1.0, log_weights: Any = 0.0
) -> float:
    """Return the largest power, up to `most`, of these ratios that keeps an effective size.

    The ratios multiply any weights that the points have already. If no power keeps that size, the
    result is one so small that it only removes the impossible points.
    """
    finite = log_ratios[np.isfinite(log_ratios)]
    log_ratios = log_ratios - finite.max()

    def surplus(log_power: float) -> float:
        return effective_size(log_weights + np.exp(log_power) * log_ratios) - wanted

    highest = np.log(most)
    lowest = highest - 5 - np.log(max(np.ptp(finite), 1))  # which changes no weight by 1%
    if surplus(highest) >= 0:
        return most
    return float(
        np.exp(brentq(surplus, lowest, highest, xtol=0.02) if surplus(lowest) > 0 else lowest)
    )


def flattened(log_weights: np.ndarray, wanted: float) -> np.ndarray:
    """Raise weights to a power that brings their effective size up to `wanted`, or most of them."""
    reachable = min(wanted, 0.9 * np.isfinite(log_weights).sum())
    return largest_power(log_weights, reachable) * log_weights


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of the weights' upper tail (Vehtari and others 2024)."""
    from arviz_stats.base import array_stats

    if not np.isfinite(log_weights).any():
        return np.inf
    try:
        with np.errstate(all="ignore"):
            falls = np.minimum(log_weights.max() - log_weights, _LARGEST_EXPONENT)
            k = array_stats.psislw(falls)[1]
    except ValueError:  # the largest are all the same, or too few
        return 0.0
    return float(np.nan_to_num(k, nan=np.inf, posinf=np.inf))


def mean_and_error(log_estimates: np.ndarray) -> tuple[float, float]:
    """Return the log of the mean of independent estimates, and its standard error."""
    n = len(log_estimates)
    shares = softmax(log_estimates)
    error = np.sqrt(max(np.sum(shares**2) - 1 / n, 0) * n / (n - 1))
    return float(np.logaddexp.reduce(log_estimates) - np.log(n)), float(error)


def resample_indices(rng: np.random.Generator, log_weights: np.ndarray, n: int) -> np.ndarray:
    """Draw `n` indices by systematic resampling, shuffled so that repeats are not neighbours."""
    # This is NumPy's work, since the filters' kernel would be compiled again for every size.
    totals = np.cumsum(softmax(np.asarray(log_weights, float)))
    points = (np.arange(1, n + 1) - rng.random()) / n
    return rng.permutation(np.searchsorted(totals / totals[-1], points))
