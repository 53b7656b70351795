"""The algorithms under the stages, on NumPy densities whose answers are known. Nothing compiles."""

import numpy as np
import pytest
from oracles import assert_mean
from scipy import special, stats

from jaxpop.inference.algorithms.approximation_error import GapRegression, gap_variance
from jaxpop.inference.algorithms.bridge_sampling import bridge_evidence
from jaxpop.inference.algorithms.metropolis import Innovations, Population, move
from jaxpop.inference.algorithms.mixture import fit_mixture
from jaxpop.inference.algorithms.newton import Smooth, newton, refine_optimum
from jaxpop.inference.algorithms.noisy_surface import climb_surface
from jaxpop.inference.algorithms.tempering import Effort, Tempered, raise_temperature, rejuvenate
from jaxpop.inference.algorithms.weights import effective_size, largest_power, mean_and_error
from jaxpop.likelihoods.particle.tuning import Noise, tune_particles
from jaxpop.random.streams import Stream

CENTRE = np.array([1.0, -2.0])
PRECISION = np.array([[40.0, 25.0], [25.0, 20.0]])
LOG_TOTAL = 3.0


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def two_hills(u):
    """They hold 30% and 70% of a total of exp(LOG_TOTAL)."""
    left, right = stats.norm.logpdf(u[:, 0], -2, 0.2), stats.norm.logpdf(u[:, 0], 3, 0.1)
    return LOG_TOTAL + np.logaddexp(np.log(0.3) + left, np.log(0.7) + right)


def bowl(u):
    return -np.sum((u - CENTRE) @ PRECISION * (u - CENTRE), axis=1) / 2


def test_the_next_temperature_keeps_the_effective_size_that_was_asked_for(rng):
    ratios = 30 * rng.normal(size=(1, 500))
    rise = largest_power(ratios, 200, 1.0, np.zeros_like(ratios))
    assert effective_size(rise * ratios[0]) == pytest.approx(200, rel=0.02)
    assert largest_power(ratios / 1000, 200, 0.4, np.zeros_like(ratios)) == 0.4


@pytest.mark.parametrize("noise", [0, 0.7], ids=["exact", "noisy"])
@pytest.mark.parametrize("base", [stats.norm(0, 4), stats.t(3, 2.5, 2)], ids=["prior", "lopsided"])
def test_tempering_from_any_density_finds_the_total_and_each_hills_share(key, rng, base, noise):
    def evaluate(stream, u, state):
        unbiased = rng.normal(-(noise**2) / 2, noise, len(u))
        return Population(u, base.logpdf(u[:, 0]), two_hills(u) - base.logpdf(u[:, 0]) + unbiased)

    n_runs, size, stream = 16, 128, Stream.from_key(key)
    state = Tempered.of(evaluate(None, base.rvs((n_runs * size, 1), rng), None), n_runs)
    for number in range(20):
        state = raise_temperature(state, n_runs * size / 2)
        if state.temperature == 1:
            break
        state, _ = rejuvenate(stream.child(number), state, evaluate, Effort(5, 2.0), size)
    assert state.temperature == 1
    log_total, error = mean_and_error(state.log_evidence)
    assert error < 0.1 and abs(log_total - LOG_TOTAL) < 4 * error
    is_left = state.population.u.reshape(n_runs, size) < 0
    assert_mean(np.sum(special.softmax(state.log_weights, axis=1) * is_left, axis=1), 0.3)


@pytest.mark.parametrize("jump_share", [0, 0.5, 1])
def test_a_move_leaves_a_tempered_density_as_it_is_under_a_poor_proposal(rng, jump_share):
    def evaluate(u):
        return Population(u, -(u[:, 0] ** 2) / 2, -3 * (u[:, 0] - 2) ** 2)

    # At the temperature 0.5 that is Normal, with a precision of 1 + 3 and a mean of 6 / 4.
    population = evaluate(rng.normal(1.5, 0.5, (20_000, 1)))
    proposal = fit_mixture(rng, rng.normal(2.0, 0.8, (200, 1)))
    for _ in range(5):
        innovations = Innovations.draw(rng, proposal, 20_000, jump_share)
        population, accepted, _ = move(population, innovations, proposal.log_density, evaluate, 0.5)
    assert 0.2 < accepted.mean() < 0.8
    assert_mean(population.u[:, 0], 1.5)
    assert_mean((population.u[:, 0] - 1.5) ** 2, 0.25)


def test_newton_follows_a_curved_valley_and_measures_its_end():
    def banana(u):
        return -((1 - u[:, 0]) ** 2) - 100 * (u[:, 1] - u[:, 0] ** 2) ** 2

    start = np.array([-1.2, 1.0])
    found = newton(Smooth(banana, least_gain=1e-9), start, banana(start[None])[0])
    top, precision = refine_optimum(banana, found.path[-1], found.precision)
    assert found.has_settled and (np.diff(found.heights) >= 0).all()
    np.testing.assert_allclose(top, [1, 1], atol=0.01)
    np.testing.assert_allclose(precision, [[802, -400], [-400, 200]], rtol=0.02)


def test_the_same_loop_climbs_by_gradients_and_through_noise(rng):
    start = CENTRE + 0.4
    by_gradients = Smooth(bowl, lambda u: (CENTRE - u) @ PRECISION)
    found = newton(by_gradients, start, bowl(start[None])[0])
    np.testing.assert_allclose(found.path[-1], CENTRE, atol=1e-6)
    np.testing.assert_allclose(found.precision, PRECISION, rtol=1e-6)

    def noisy(u):
        return bowl(u) + rng.normal(0, 0.3, len(u))

    tops, precisions, settled = zip(
        *(climb_surface(rng, noisy, start) for _ in range(25)), strict=True
    )
    assert np.mean(settled) > 0.9 and bowl(np.array(tops)).mean() > -0.05
    # One climb gives the precision to within 24%, and so their mean to within 5%.
    np.testing.assert_allclose(np.mean(precisions, axis=0), PRECISION, rtol=0.15)
    assert not climb_surface(rng, noisy, start + 5, 8)[2]


@pytest.mark.parametrize(("slope", "is_at_the_top"), [(0.0, True), (0.3, False)])
def test_a_noisy_climb_along_a_bending_ridge_has_settled_only_if_it_is_level(
    rng, slope, is_at_the_top
):
    def noisy(u):
        across = (u[:, 1] - np.sin(u[:, 0])) / 0.3
        return slope * u[:, 0] - across**2 / 2 + rng.normal(0, 0.2, len(u))

    assert climb_surface(rng, noisy, np.zeros(2))[2] == is_at_the_top


def skewed_hill(u):
    """The log densities of the logs of Gamma variables, less their maxima at 0."""
    return (np.array([1, 3, 10, 100]) * (u - np.exp(u) + 1)).sum(axis=1)


def curved_ridge(u):
    return -((u[:, 0] / 0.8) ** 2 + ((u[:, 1] - u[:, 0] ** 2 / 2) / 0.05) ** 2) / 2


@pytest.mark.parametrize(
    ("hill", "size", "most_loss"), [(skewed_hill, 4, 0.02), (curved_ridge, 2, 0.08)]
)
def test_a_noisy_climb_does_not_lean_to_the_gentle_side(rng, hill, size, most_loss):
    def noisy(u):
        return hill(u) + rng.normal(0, 0.5, len(u))

    tops = np.array([climb_surface(rng, noisy, rng.normal(0, 0.1, size), 24)[0] for _ in range(20)])
    # The last round's own steps lose 0.04 and 0.18. The ridge's mean has an error of 0.01.
    assert hill(tops).mean() > -most_loss


@pytest.mark.parametrize("wall", [0.1, -0.3], ids=["beside the top", "before the top"])
def test_a_noisy_climb_stays_where_the_likelihood_is_not_zero(rng, wall):
    def hill(u):
        return np.where(u[:, 0] > wall, -np.inf, skewed_hill(u))

    def noisy(u):
        return hill(u) + rng.normal(0, 0.3, len(u))

    best = np.array([[min(wall, 0), 0, 0, 0]])
    tops = np.array([climb_surface(rng, noisy, best[0] - 0.2, 24)[0] for _ in range(20)])
    assert np.isfinite(hill(tops)).all()
    assert np.mean(hill(best) - hill(tops)) < 0.1  # from a start that is 2 below


@pytest.mark.parametrize("variance_of_one", [10, 300, 5000])
def test_the_tuner_reaches_its_aim_from_any_start(rng, variance_of_one):
    def measure(n):
        first, second = rng.normal(0, (variance_of_one / n / 3) ** 0.5, (2, 200, 3))
        return Noise.between(first, second).variance

    n, expected = tune_particles(measure, 64, aim=0.7)
    assert 0.15 < variance_of_one / n < 1.6
    assert expected == pytest.approx(variance_of_one / n, rel=0.3)


def test_the_gap_gives_the_shift_that_a_tilt_causes(rng):
    scores = {"a": rng.normal(size=400), "b": rng.normal(size=400)}
    gaps = 0.6 * scores["b"] + rng.normal(0, 0.5, (2, 400))
    found = GapRegression.fit(scores, gaps[0])
    assert abs(found.estimates[1, 0] - 0.6) < 4 * found.errors[1, 0] < 0.15
    variance, error = gap_variance(gaps)
    assert abs(variance - 0.36) < 4 * error < 0.2
    assert GapRegression.fit(scores, gaps[0]).certain_harm
    assert GapRegression.fit(scores, gaps[0] - 0.6 * scores["b"]).is_harmless


def test_bridge_sampling_finds_a_normalising_constant(rng):
    def log_ratio(u):
        return LOG_TOTAL + stats.norm.logpdf(u) - stats.norm.logpdf(u, 0.5, 1.5)

    draws, proposals = rng.normal(size=(4, 500)), rng.normal(0.5, 1.5, 2000)
    estimate, error = bridge_evidence(log_ratio(draws), log_ratio(proposals))
    assert abs(estimate - LOG_TOTAL) < 4 * error < 0.1
