"""The regression of each unit's exact likelihood, over the approximate one, on a polynomial.

It has a log link, and so is free of the bias in the log of a noisy estimate. Each point has two
filters, whose agreement tells any lack of fit from their noise.
"""

import numpy as np

STRETCH = 1.5  # of the draws, since wider points pin a slope better, and cover a shift
_NEWTON_STEPS = 12
_LARGEST_RESIDUAL = 3.0  # in log units, so that no one wild ratio decides a fit


def regress(terms: np.ndarray, log_ratios: np.ndarray) -> tuple:
    """For each unit, coefficients, their covariance, and each point's two residual ratios.

    `terms` is (units, points, terms), with zeros at a point that is not to count, and `log_ratios`
    is (2, units, points).
    """
    used = terms[..., 0] > 0
    inverse = np.linalg.inv(terms.mT @ terms + 1e-6 * np.eye(terms.shape[-1]))
    solver, logs = inverse @ terms.mT, np.logaddexp(*log_ratios) - np.log(2)
    finite = np.where(used & np.isfinite(logs), logs, np.nan)
    lowest = np.nanquantile(finite, 0.05, axis=1, keepdims=True)
    coefficients = solver @ np.fmax(finite, lowest)[..., None]
    for _ in range(_NEWTON_STEPS):
        fitted = (terms @ coefficients)[..., 0]
        residuals = np.expm1(np.minimum(log_ratios - fitted, _LARGEST_RESIDUAL)) * used
        step = solver @ residuals.mean(axis=0)[..., None]
        coefficients += step / np.maximum(np.abs(terms @ step).max(axis=1, keepdims=True), 1)
    leverage = np.minimum(np.sum(terms * solver.mT, axis=-1), 0.8)
    scaled = solver * (residuals.mean(axis=0) / np.sqrt(1 - leverage))[:, None]
    return coefficients[..., 0], scaled @ scaled.mT, residuals, leverage


def lack_of_fit(terms: np.ndarray, residuals: np.ndarray, leverage: np.ndarray, size: int) -> tuple:
    """The variance that both filters' residuals share, summed over units, and its error."""
    first, second = np.minimum(residuals, 3)
    # The fit has drawn both towards their mean, by as much as the point's leverage.
    shared = ((first + second) / 2) ** 2 / (1 - leverage) - ((first - second) / 2) ** 2
    squares = np.sum(terms[..., 1 : size + 1] ** 2, axis=-1)
    # Points are weighted back towards the posterior, which is narrower than they are.
    weights = terms[..., 0] * np.exp(-(STRETCH**2 - 1) / 2 * squares * min(1, 4 / size))
    weights /= weights.sum(axis=1, keepdims=True)
    by_unit = np.sum(weights * shared, axis=1, keepdims=True)
    return float(by_unit.sum()), float(np.sqrt(np.sum(weights**2 * (shared - by_unit) ** 2)))
