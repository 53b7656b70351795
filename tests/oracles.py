"""Answers that owe nothing to jaxpop's algorithms, and checks sized by Monte Carlo error."""

import dataclasses

import numpy as np
from scipy import linalg, stats
from scipy.special import logsumexp

SERIES_A = [6, 11, 17, 19, 27, 63, 73, 42, 9, 3, 0]
SERIES_B = [5, 9, 13, 19, 24, 84, 56, 18, 10, 5, 1]
# Log evidence, then the posterior mean and sd of lam, mu, alpha, tau and sigma2, from importance
# sampling over exact-simulation particle filters.
MUSTARD = {
    ("A", "stops"): (-40.06, [1.40, 0.0091, 4.96, 4.00, 8.2], [0.23, 0.0008, 1.39, 0.31, 2.6]),
    ("A", "continues"): (-40.61, [1.37, 0.0093, 4.71, 4.04, 8.4], [0.25, 0.0009, 1.33, 0.31, 2.7]),
    ("B", "stops"): (-41.76, [1.78, 0.0102, 4.35, 3.93, 8.8], [0.29, 0.0009, 1.34, 0.23, 2.8]),
    ("B", "continues"): (-40.71, [1.80, 0.0105, 4.62, 3.99, 8.5], [0.32, 0.0010, 1.36, 0.22, 2.7]),
}


def assert_follows(sample, law, bins=40):
    """A chi-squared test against a SciPy distribution, over bins of about equal probability."""
    sample = np.asarray(sample, float).ravel()
    shares = np.concatenate([[1e-4, 1e-3], np.linspace(0, 1, bins + 1)[1:-1], [1 - 1e-3, 1 - 1e-4]])
    edges = np.unique(law.ppf(shares))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(sample)
    observed = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    assert np.isfinite(sample).all()
    assert not observed[expected == 0].any()
    sparse = expected < 5
    assert stats.poisson.sf(observed[sparse].sum() - 1, expected[sparse].sum()) > 1e-4
    statistic = np.sum((observed - expected)[~sparse] ** 2 / expected[~sparse])
    assert stats.chi2.sf(statistic, max((~sparse).sum() - 1, 1)) > 1e-4


def assert_mean(sample, expected, axis=0):
    sample = np.asarray(sample, float)
    error = sample.std(axis=axis, ddof=1) / np.sqrt(sample.shape[axis])
    assert (np.abs(sample.mean(axis=axis) - expected) <= 4 * error + 1e-9).all(), (
        sample.mean(axis=axis),
        expected,
        error,
    )


def assert_posterior(fit, means, sds):
    """Means and sds within four Monte Carlo errors, at the fit's own effective size."""
    table = fit.summary()
    error = 4 / np.sqrt(table["ess"].to_numpy())
    assert (np.abs(table["mean"] - means) < error * np.asarray(sds)).all(), (table, means)
    assert (np.abs(table["sd"] / sds - 1) < error).all(), (table, sds)


def assert_evidence(fit, expected):
    assert abs(fit.log_evidence - expected) < 4 * fit.log_evidence_se < 0.5


def assert_near(run, expected, reference_error=0.0):
    assert abs(run.log_likelihood - expected) < 4 * np.hypot(run.standard_error, reference_error), (
        run
    )
    assert run.standard_error < 0.15


def assert_agree(one, other):
    error = np.sqrt(1 / one["ess"] + 1 / other["ess"])
    assert ((one["mean"] - other["mean"]).abs() < 4 * error * one["sd"]).all()
    assert ((one["sd"] / other["sd"] - 1).abs() < 4 * error).all()


def rows(data):
    return data.to_frame().fillna(-1).to_numpy().tolist()


def assert_same(one, other):
    for field in dataclasses.fields(one):
        first, second = getattr(one, field.name), getattr(other, field.name)
        if field.name == "data":
            assert first.to_frame().equals(second.to_frame())
        else:
            np.testing.assert_equal(first, second, err_msg=field.name)


def gompertz_kalman(y, r, sigma, tau):
    """The exact log-likelihood from N = K = 1 at time 0, and the smoothed mean and sd of log N."""
    logs, n = np.log(y), len(y)
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    factor = sigma * np.tril(np.exp(-r * np.abs(lags)))
    prior, seen = factor @ factor.T, ~np.isnan(logs)
    total = prior[np.ix_(seen, seen)] + tau**2 * np.eye(seen.sum())
    gain = np.linalg.solve(total, prior[seen]).T
    log_likelihood = stats.multivariate_normal(cov=total).logpdf(logs[seen]) - logs[seen].sum()
    return log_likelihood, gain @ logs[seen], np.sqrt(np.diag(prior - gain @ prior[seen]))


def gompertz_posterior(y):
    """The means and sds of r, sigma and tau under Uniform(0.01, 1) priors, by quadrature."""
    rates = 0.01 + (np.arange(400) + 0.5) * 0.99 / 400
    noises = 0.01 + (np.arange(60) + 0.5) * 0.004  # there is no mass beyond 0.25
    grids = r, sigma, tau = np.meshgrid(rates, noises, noises)
    mean = variance = log_likelihood = 0
    for seen in np.log(y):
        mean, variance = np.exp(-r) * mean, np.exp(-2 * r) * variance + sigma**2
        total = variance + tau**2
        log_likelihood -= (np.log(total) + (seen - mean) ** 2 / total) / 2
        mean, variance = mean + variance / total * (seen - mean), variance * tau**2 / total
    weights = np.exp(log_likelihood - log_likelihood.max())
    means, squares = (np.array([np.average(x**k, weights=weights) for x in grids]) for k in (1, 2))
    return means, np.sqrt(squares - means**2)


def map_quadrature(counts, start, log_next, sigma, phi=1.0):
    """The exact log-likelihood of a log-normal map with Poisson counts, the first at the start."""
    total = stats.poisson.logpmf(counts[0], phi * start)
    states = np.array([start])
    weights = np.zeros(1)
    for count in counts[1:]:
        low, high = np.log(stats.gamma.ppf([1e-14, 1 - 1e-14], count + 1) / phi)
        centres = log_next(states)
        if count < 10:
            low = min(low, centres[weights > -30].min() - 8 * sigma)
        grid = np.linspace(low, high, 80 if count >= 10 else 900)
        moved = logsumexp(
            weights[:, None] + stats.norm.logpdf(grid, centres[:, None], sigma), axis=0
        )
        weights = (
            moved + stats.poisson.logpmf(count, phi * np.exp(grid)) + np.log(grid[1] - grid[0])
        )
        total = total + logsumexp(weights)
        states = np.exp(grid)
        weights = weights - logsumexp(weights)
    return total


def hassell_quadrature(counts, a, b, sigma, alpha, phi=1.0):
    return map_quadrature(
        counts, counts[0], lambda n: np.log(a * n) - alpha * np.log1p(n / b), sigma, phi
    )


def immigration_death_forward(times, counts, alpha, mu, start, observe, limit=60):
    """The exact log-likelihood by the forward algorithm, with `observe(count, states)` a mass."""
    states = np.arange(limit + 1)
    rates = np.diag(np.full(limit, float(alpha)), 1) + np.diag(mu * states[1:], -1)
    rates -= np.diag(rates.sum(axis=1))
    mass = (states == start).astype(float)
    for gap, count in zip(np.diff(times, prepend=0), counts, strict=True):
        mass = mass @ linalg.expm(rates * gap) * (1 if np.isnan(count) else observe(count, states))
    return np.log(mass.sum())


def grid_posterior(grid, log_density):
    """The log evidence, mean and sd of one parameter."""
    evidence = logsumexp(log_density) + np.log(grid[1] - grid[0])
    weights = np.exp(log_density - logsumexp(log_density))
    mean = weights @ grid
    return evidence, mean, np.sqrt(weights @ (grid - mean) ** 2)
