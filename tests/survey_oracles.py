"""Independent answers for surveys, in NumPy and SciPy alone."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def season(arrivals, survival, size):
    """The chance of each number from each number, after survival and Poisson arrivals."""
    n = np.arange(size)
    return stats.binom.pmf(n[None], n[:, None], survival) @ stats.poisson.pmf(
        n[None] - n[:, None], arrivals
    )


def forward(start, kernels, chances):
    """The log-likelihood and the last state's law. `chances` are of each visit's counts."""
    total, shares = 0.0, start
    for kernel, chance in zip(kernels, chances, strict=True):
        shares = (shares @ kernel) * chance
        total = total + np.log(shares.sum(axis=-1))
        shares = shares / shares.sum(axis=-1, keepdims=True)
    return total, shares


def detections(counts, p, size):
    """Of repeat counts along the last axis, for each true number."""
    each = stats.binom.pmf(counts[..., None], np.arange(size), np.asarray(p)[..., None])
    return np.where(np.isnan(counts[..., None]), 1, each).prod(axis=-2)


def dail_madsen(counts, lam, gamma, omega, p, size=60):
    """Each site's log-likelihood and last state, for counts of (sites, seasons, repeats)."""
    kernels = [np.eye(size), *[season(gamma, omega, size)] * (counts.shape[1] - 1)]
    chances = np.swapaxes(detections(counts, p, size), 0, 1)
    return forward(stats.poisson.pmf(np.arange(size), lam), kernels, chances)


def dail_madsen_counts(rng, n_sites, n_seasons, n_repeats, lam, gamma, omega, p):
    sizes = [rng.poisson(lam, n_sites)]
    for _ in range(n_seasons - 1):
        sizes.append(rng.binomial(sizes[-1], omega) + rng.poisson(gamma, n_sites))
    shape = n_sites, n_seasons, n_repeats
    return rng.binomial(np.transpose(sizes)[..., None], p, shape).astype(float)


def kalman(y, mean, cov, shifts, matrix, noise, error):
    """For x' = shift + matrix x + noise, seen with an error from its start on. NaN is missing.

    Returns the log-likelihood, and the mean and covariance after the last row.
    """
    total = 0.0
    for k, row in enumerate(y):
        if k:
            mean, cov = shifts[k - 1] + matrix @ mean, matrix @ cov @ matrix.T + noise
        if (seen := ~np.isnan(row)).any():
            spread = (cov + error)[np.ix_(seen, seen)]
            total += stats.multivariate_normal.logpdf(row[seen], mean[seen], spread)
            gain = cov[:, seen] @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (row - mean)[seen], cov - gain @ cov[seen]
    return total, mean, cov


def moments_on_grid(log_density, *grids):
    """The log evidence, and each parameter's posterior mean and sd."""
    weights = np.exp(log_density - logsumexp(log_density))
    points = np.meshgrid(*grids, indexing="ij")
    means = np.array([np.sum(weights * each) for each in points])
    sds = np.sqrt([np.sum(weights * each**2) for each in points] - means**2)
    return logsumexp(log_density) + sum(np.log(grid[1] - grid[0]) for grid in grids), means, sds
