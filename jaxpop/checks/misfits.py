"""Patterns in residuals that a right model would not leave.

At the true parameters, one-step quantile residuals are independent and standard Normal. So they are
at a posterior draw, which is as good as the truth if the model is right, however many parameters
were fitted. Each test is therefore made at each draw, and judged by its median p-value. A median of
p-values falls below a level at most twice as often as one of them does.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr, ndtri

_LEVEL = 0.005  # of each test, so that together they flag a few right models in a hundred
_FEWEST_COUNTS = 4
_LONGEST_LAG = 20
# Thousands of counts show up flaws too slight to matter, such as the closure's own.
_SLIGHT_CORRELATION, _SLIGHT_SD_RATIO, _SLIGHT_SHAPE = 0.1, 1.1, 0.99
_MOST_SHAPIRO_COUNTS = 5000  # beyond which SciPy does not vouch for the p-value

# Only some of the catalog's models take --error.
_IN_OBSERVE = "in observe (--error for aphid or mustard, or else in the model file)"


class Residuals(NamedTuple):
    """The residuals of one variable, in order of unit and then of time."""

    z: np.ndarray  # (draws, counts)
    units: np.ndarray
    times: np.ndarray
    means: np.ndarray  # as predicted
    #: The parameters that were tuned to these counts, as a maximum's are and a draw's are not.
    n_tuned: int = 0


class _Finding(NamedTuple):
    p_value: float
    words: str


def _correlation(z: np.ndarray, pattern: np.ndarray) -> tuple[float, float]:
    """Return the correlation about zero of the residuals with a pattern, and its p-value."""
    if not (length := np.linalg.norm(pattern)):
        return 0.0, 1.0
    r = float(np.median(z @ pattern / length / np.linalg.norm(z, axis=1)))
    # The square of one coordinate of a random direction has a Beta law.
    p_value = stats.beta.sf(r**2, 0.5, (len(pattern) - 1) / 2)
    return r, p_value if abs(r) > _SLIGHT_CORRELATION else 1.0


def _correlation_within_units(residuals: Residuals) -> float:
    """Return the correlation.

    It is that of any two residuals of one unit, however far apart in time.
    """
    z, firsts = residuals.z, np.flatnonzero(np.diff(residuals.units, prepend=-1))
    sizes, squares = np.diff(firsts, append=z.shape[1]), np.sum(z**2, axis=1)
    products = np.sum(np.add.reduceat(z, firsts, axis=1) ** 2, axis=1) - squares
    return float(np.median(products / squares)) * z.shape[1] / np.sum(sizes * (sizes - 1))


def _cause_of_autocorrelation(residuals: Residuals, lag: int, r: float) -> str:
    if lag == 1 and r < 0:
        return (
            f"takes the counts' scatter for lasting change. Allow for counting error {_IN_OBSERVE}"
        )
    if np.ptp(residuals.units) and _correlation_within_units(residuals) > r / 2 > 0:
        return (
            "misses lasting differences between units. Allow for them with jp.Effects(random="
            "['unit']) (--random unit)"
        )
    return (
        "misses runs or cycles in the counts. Give it process noise, a delay or a season (in the "
        "model file)"
    )


def _autocorrelation(residuals: Residuals) -> Iterator[_Finding]:
    z, units = residuals.z, residuals.units
    n, longest = len(units), min(_LONGEST_LAG, np.bincount(units).max() // 4)
    findings = []
    for lag in range(1, max(longest, 1) + 1):
        if not (paired := units[lag:] == units[:-lag]).any():
            continue
        products = (z[:, lag:] * z[:, :-lag])[:, paired].sum(axis=1)
        share = float(np.median(products / np.sum(z**2, axis=1)))
        p_value = 2 * ndtr(-abs(share) * np.sqrt(n * (n + 2) / paired.sum()))
        r = np.clip(share * n / paired.sum(), -1, 1)
        cause = _cause_of_autocorrelation(residuals, lag, r)
        words = f"have an autocorrelation of {r:.2f} at lag {lag}, so the model {cause}."
        if abs(r) > _SLIGHT_CORRELATION:  # the longer lags share one test's level
            findings.append(_Finding(p_value * (1 if lag == 1 else longest - 1), words))
    yield from sorted(findings)[:1]


def _trend(residuals: Residuals) -> Iterator[_Finding]:
    """Yield the level, slope and bend of the residuals over time."""
    times = residuals.times - residuals.times.mean()
    degree = min(len(np.unique(times)), 3)
    patterns, scales = np.linalg.qr(np.vander(times / (np.ptp(times) or 1), degree, True))
    shapes = (
        ("lie mostly above zero", "lie mostly below zero"),
        ("have a rising trend", "have a falling trend"),
        ("dip in the middle of the series", "rise in the middle of the series"),
    )
    findings = []
    for pattern, (positive, negative) in zip((patterns * np.diag(scales)).T, shapes, strict=False):
        r, p_value = _correlation(residuals.z, pattern)
        words = (
            f"{positive if r > 0 else negative}, so the model misses the course of the counts. "
            "Free a fixed parameter or start (--prior), or change its rates (in the model file)."
        )
        findings.append(_Finding(p_value, words))
    yield min(findings)


def _spread(residuals: Residuals) -> Iterator[_Finding]:
    squares, n = float(np.median(np.sum(residuals.z**2, axis=1))), len(residuals.times)
    if squares > n * _SLIGHT_SD_RATIO**2:
        yield _Finding(
            stats.chi2.sf(squares, n),
            "are too widely spread, so the counts are noisier than the model allows. Free a "
            "fixed size of noise (--prior), or take a wider law of counting error, such as the "
            f"negative binomial for whole counts, {_IN_OBSERVE}.",
        )
    freedom = n - residuals.n_tuned
    if squares < freedom / _SLIGHT_SD_RATIO**2:
        yield _Finding(
            2 * stats.chi2.cdf(squares, freedom),
            "are too narrowly spread, so the counts are less noisy than the model assumes. Free "
            "a fixed size of noise (--prior), or take a narrower law of counting error "
            f"{_IN_OBSERVE}.",
        )


def _uneven_spread(residuals: Residuals) -> Iterator[_Finding]:
    sizes = stats.rankdata(np.abs(residuals.z), axis=1) - (len(residuals.times) + 1) / 2
    ranks = stats.rankdata(residuals.means)
    r, p_value = _correlation(sizes, ranks - ranks.mean())
    yield _Finding(
        p_value,
        f"{'widen' if r > 0 else 'narrow'} as the predicted count rises, so the model's noise "
        f"scales wrongly. Try another law of counting error {_IN_OBSERVE}.",
    )


def _shape(residuals: Residuals) -> Iterator[_Finding]:
    every = -(-len(residuals.times) // _MOST_SHAPIRO_COUNTS)
    normality, p_value = np.median([stats.shapiro(row[::every]) for row in residuals.z], axis=0)
    if normality < _SLIGHT_SHAPE:
        yield _Finding(
            p_value,
            "are far from Normal, as when there are outliers or extra zeros. Check those counts, "
            f"or try another law of counting error {_IN_OBSERVE}.",
        )


def _patterns_of(residuals: Residuals, level: float) -> list[str]:
    def found(*tests: Callable[[Residuals], Iterator[_Finding]]) -> list[str]:
        return [each.words for test in tests for each in test(residuals) if each.p_value < level]

    if len(residuals.times) < _FEWEST_COUNTS:
        return found(_spread)
    # A wrong course also spoils the spread and shape, but more noise would hide it and not mend it.
    return found(_autocorrelation, _trend) or found(_spread, _uneven_spread, _shape)


def patterns_in(variables: dict[str, Residuals]) -> list[str]:
    """Return words on each pattern that chance is unlikely to explain."""
    return [
        f"The residuals of {name!r} {words}"
        for name, residuals in variables.items()
        for words in _patterns_of(residuals, _LEVEL / len(variables))
    ]


def shared_misfits(table: pd.DataFrame) -> list[str]:
    """Return the times at which the units' `residuals` lean one way, which coverage alone would
    miss.
    """
    groups = table.groupby(["variable", "time"])["residual"].agg(["mean", "size"])
    limit = -ndtri(0.0005 / len(groups))  # a right model is flagged once in a thousand fits
    leaning = groups[(groups["size"] > 1) & (groups["mean"].abs() * groups["size"] ** 0.5 > limit)]
    if leaning.empty:
        return []
    places = ", ".join(
        f"too {'low' if mean > 0 else 'high'} for {name!r} at time {time:g}"
        for (name, time), mean in leaning["mean"].items()
    )
    return [
        f"Across the units, predictions are {places}. The model misses something that they share, "
        "such as the weather or the shape of the peak."
    ]
