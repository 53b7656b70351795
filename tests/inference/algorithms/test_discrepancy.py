"""The regression of a unit's gap, on gaps that are known functions of two rates."""

import numpy as np
import pytest

from jaxpop.inference.algorithms import discrepancy
from jaxpop.inference.algorithms.discrepancy import Measurements
from jaxpop.inference.algorithms.weights import concatenated

LOGGED = np.array([True, True])
NOISE = 0.3  # the sd of the log of one filter's estimate


def draws(rng, n, in_the_tail=0.0):
    """Of one unit. In the tail the second rate is next to nothing, and the first is larger."""
    logs = rng.normal(0, 0.3, (n, 1, 2))
    tail = rng.random(n) < in_the_tail
    logs[tail] += np.column_stack([np.ones(n), -rng.uniform(4, 12, n)])[tail, None]
    return np.exp(logs), tail


def true_gap(values):
    return 0.5 * np.log(values[..., 0]) - 2 * np.exp(-8 * values[..., 1])


def level(points):
    return np.zeros(points.shape[:2])


def design(values):
    return discrepancy.design(values, level(values), LOGGED)


def measured(rng, points):
    noise = rng.normal(-(NOISE**2) / 2, NOISE, (len(points), 2, 1))
    return Measurements(points, level(points), true_gap(points)[:, None] + noise)


def test_a_rate_near_zero_is_no_further_off_than_a_small_one_and_is_never_made_negative():
    rng = np.random.default_rng(0)
    frame, points = design(np.exp(rng.normal(0, 1.5, (2000, 1, 2))))
    assert (points > 0).all()
    assert not frame.is_beyond_reach(np.array([[[1.0, 1e-3]], [[1.0, 1e-30]]])).any()
    assert frame.is_beyond_reach(np.array([[[1.0, 1e4]]])).all()


def test_a_tail_that_the_first_draws_missed_is_measured_once_draws_stray_into_it():
    rng = np.random.default_rng(0)
    frame, points = design(draws(rng, 1000)[0])
    seen = measured(rng, points)
    first = discrepancy.fit_discrepancy(frame, seen).correction
    later, tail = draws(rng, 2000, in_the_tail=0.05)
    is_stray = first.is_beyond_reach(later)[:, 0]
    assert is_stray[tail].mean() > 0.9 and is_stray[~tail].mean() < 0.005

    frame, seen, points = discrepancy.extension(first, seen, later)
    seen = concatenated([seen, measured(rng, rng.permutation(points)[:400])])
    second = discrepancy.fit_discrepancy(frame, seen).correction
    assert not second.is_beyond_reach(later).any()

    before, after = (each.gaps(later, level(later)) - true_gap(later) for each in (first, second))
    assert abs(before[tail].mean()) > 1
    assert after[tail].mean() == pytest.approx(0, abs=4 * NOISE / np.sqrt(400))
    assert after[~tail].mean() == pytest.approx(0, abs=4 * NOISE / np.sqrt(2400))


def test_a_dip_that_only_the_approximation_has_is_filled_in():
    """The exact log-likelihood is quadratic in the logs. The approximation has a narrow trench."""

    def exact(values):
        return -np.sum(np.log(values) ** 2, axis=-1) / 0.18

    def approximate(values):
        return exact(values) - 3 * np.exp(-((np.log(values[..., 0]) - 0.3) ** 2) / 0.01)

    rng = np.random.default_rng(0)
    values = draws(rng, 2000)[0]
    frame, points = discrepancy.design(values, approximate(values), LOGGED)
    noise = rng.normal(-(NOISE**2) / 2, NOISE, (len(points), 2, 1))
    ratios = (exact(points) - approximate(points))[:, None] + noise
    found = discrepancy.fit_discrepancy(frame, Measurements(points, approximate(points), ratios))
    gaps = exact(values) - approximate(values)
    left = gaps - found.correction.gaps(values, approximate(values))
    assert gaps.std() > 0.8 and left.std() < gaps.std() / 4
    deeper = found.correction.gaps(values, approximate(values) - 10)
    assert np.mean(deeper - found.correction.gaps(values, approximate(values))) > 7
    assert found.correction.gaps(values[:1], np.full((1, 1), -np.inf)) < np.inf
