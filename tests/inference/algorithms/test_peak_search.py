"""The search for every peak, and the redrawing of a jagged coordinate, on plain densities."""

import numpy as np
import pytest
from scipy import special, stats

from jaxpop.inference.algorithms.cell_chains import redrawn
from jaxpop.inference.algorithms.newton import Smooth, newton
from jaxpop.inference.algorithms.peaks import PeakSearch


def searched(log_density, size, seed, slopes=None, by_mass=True):
    """Search under standard Normal priors, from one draw of them."""
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=(256, size))

    def finish(u, free, known):
        gradients = slopes and (lambda u: slopes(u)[1])
        return newton(Smooth(log_density, gradients, free), u, log_density(u[None])[0], known=known)

    everything = np.ones(size, bool), np.arange(size)
    search = PeakSearch(log_density, finish, samples, *everything, 8.0, 32, by_mass, slopes)
    search.climb_from(samples[0])
    search.explore(rng, samples, 24)
    return search


@pytest.mark.parametrize("size", [2, 12, 13, 60])
def test_narrow_modes_that_differ_in_every_coordinate_are_found_with_their_masses(size):
    centres = np.random.default_rng(0).choice([-1.0, 1.0], size) * np.array([[0.7], [-0.7]])
    sds, weights = np.array([0.02, 0.0205]), np.array([0.9, 0.1])

    def slopes(u):
        gaps = u[:, None] - centres
        logs = np.log(weights) + stats.norm.logpdf(gaps, 0, sds[:, None]).sum(axis=2)
        pulls = special.softmax(logs, axis=1)[..., None] * gaps / sds[:, None] ** 2
        return special.logsumexp(logs, axis=1), -pulls.sum(axis=1)

    for seed in range(3):
        search = searched(lambda u: slopes(u)[0], size, seed, slopes)
        np.testing.assert_allclose([peak.u for peak in search.that_matter], centres, atol=1e-3)
        masses = special.softmax(list(map(search.merit, search.that_matter)))
        np.testing.assert_allclose(masses, weights, atol=0.01)
        assert not search.is_jagged.any()


def test_the_one_right_frequency_is_found_among_hundreds_with_its_phase():
    times = np.arange(300.0)

    def log_density(u):
        waves = np.sin(np.exp(u[:, :1] / 2 - 0.5) * times + u[:, 1:])
        return -np.sum((waves - np.sin(1.234 * times + 0.5)) ** 2, axis=1) - np.sum(u**2, axis=1)

    for seed in range(3):
        top = searched(log_density, 2, seed).peaks[0].u
        assert abs(np.exp(top[0] / 2 - 0.5) - 1.234) < 1e-3


def test_the_highest_of_many_steps_is_found_though_another_coordinate_must_move_with_it():
    levels = np.random.default_rng(1).normal(size=60).cumsum()

    def log_density(u):
        step = np.clip(np.floor(15 * u[:, 0] + 30), 0, 59).astype(int)
        return levels[step] - 8 * (u[:, 1] - step / 30) ** 2

    for seed in range(3):
        search = searched(log_density, 2, seed, by_mass=False)
        assert list(search.is_jagged) == [True, False]
        assert abs(search.peaks[0].height - levels.max()) < 1e-3


def test_more_modes_than_can_be_listed_are_owned_up_to():
    assert searched(lambda u: -100 * np.sum((u**2 - 1) ** 2, axis=1), 7, 0).has_overflowed


def test_redrawing_along_a_ridge_leaves_the_density_as_it_is_and_crosses_its_valley():
    """Many chains start from exact draws of two steps, on which the second coordinate differs."""
    rng, n = np.random.default_rng(0), 20_000

    def log_density(u):
        shares = np.select([abs(u[..., 0] - 0.5) < 0.5, abs(u[..., 0] - 3.5) < 0.5], [0.8, 0.2])
        return np.log(shares + 1e-300) + stats.norm.logpdf(u[..., 1], u[..., 0] > 2, 0.1)

    is_far = rng.random(n) < 0.2
    u = np.column_stack([rng.random(n) + 3 * is_far, rng.normal(is_far, 0.1)])
    knots = 4 * np.linspace(0, 1, 65) ** 2
    ridge = np.column_stack([knots, 0.9 * np.clip(knots - 1.5, 0, 1)])  # which is a little off
    for _ in range(10):
        rows, log_proposal = redrawn(rng, u, 0, ridge)
        scores = log_density(rows) - log_proposal + rng.gumbel(size=log_proposal.shape)
        u = rows[np.arange(n), scores.argmax(axis=1)]
    ends_far = u[:, 0] > 2
    assert (
        abs(ends_far.mean() - 0.2) < 4 * 0.4 / n**0.5 and np.corrcoef(is_far, ends_far)[0, 1] < 0.2
    )
    assert stats.kstest(u[:, 0] % 1, "uniform").pvalue > 1e-3
    assert stats.kstest((u[:, 1] - ends_far) / 0.1, "norm").pvalue > 1e-3
