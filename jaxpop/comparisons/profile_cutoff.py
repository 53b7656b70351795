"""How far below its top a noisy profile must fall to end a confidence interval.

Without noise the answer is half a chi-squared quantile. Noise lifts the top of a smooth, and moves
its height at the true value. A parametric bootstrap of the smoother measures both.
"""

import numpy as np
from scipy import stats

_REPLICATES = 2000
_GRID = 101


def local_quadratic(x: np.ndarray, at: np.ndarray, n_near: int) -> np.ndarray:
    """Return the matrix that takes heights at `x` to their tricube-weighted quadratic smooth at
    `at`.
    """
    gaps = x - at[:, None]
    reach = 1.2 * np.sort(np.abs(gaps), axis=1)[:, n_near - 1, None]
    root = np.sqrt(np.clip(1 - np.abs(gaps / reach) ** 3, 0, None) ** 3)
    return np.linalg.pinv(gaps[..., None] ** np.arange(3) * root[..., None])[:, 0] * root


def _noise_sds(
    rng: np.random.Generator, x: np.ndarray, y: np.ndarray, n_near: int, simulated: bool
) -> np.ndarray:
    """Return a plausible sd of the noise for each replicate, from the scatter about the smooth."""
    to_residuals = np.eye(len(x)) - local_quadratic(x, x, n_near)
    form = to_residuals.T @ to_residuals
    variance = np.sum((to_residuals @ y) ** 2) / np.trace(form)
    if not simulated:  # the scatter is then only the smoother's own error
        return np.full(_REPLICATES, np.sqrt(variance))
    # A few residuals often understate the noise, which Student's t allows for in the same way.
    freedom = np.trace(form) ** 2 / np.sum(form**2)
    return np.sqrt(variance * freedom / rng.chisquare(freedom, _REPLICATES))


def needed_fall(x: np.ndarray, y: np.ndarray, n_near: int, level: float, simulated: bool) -> float:
    """Return the fall from its top within which the smooth holds the true value, with the chance
    `level`.

    `simulated` says whether the heights `y` came from random filters.
    """
    rng = np.random.default_rng(0)  # the same points always give the same interval
    grid = np.linspace(x[0], x[-1], _GRID)
    # The widest smooth stands for the true profile, since noise has sharpened the top of the other.
    truth = local_quadratic(x, grid, len(x)) @ y
    noise = _noise_sds(rng, x, y, n_near, simulated)[:, None] * rng.normal(
        size=(_REPLICATES, len(x))
    )
    errors = noise @ local_quadratic(x, grid, n_near).T

    # At the true value, the signed root of twice the true profile's fall is standard Normal.
    z = stats.norm.ppf((np.arange(_REPLICATES) + 0.5) / _REPLICATES)
    roots = np.sign(grid - grid[truth.argmax()]) * np.sqrt(2 * (truth.max() - truth))
    true_values = np.abs(roots - z[:, None]).argmin(axis=1)
    lift = (truth + errors).max(axis=1) - truth.max()
    falls = z**2 / 2 + lift - errors[np.arange(_REPLICATES), true_values]
    widening = np.quantile(falls, level) - np.quantile(z**2 / 2, level)
    return float(stats.chi2.ppf(level, 1) / 2 + max(widening, 0))
