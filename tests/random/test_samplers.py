import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_follows
from scipy import stats

import jaxpop as jp
from jaxpop.random import samplers
from jaxpop.random.streams import Stream

N = (200_000,)


@pytest.mark.parametrize("mean", [1e-3, 0.04, 0.7, 5, 11.5, 37.5, 49.99, 50, 1e3, 1e5, 1e7])
def test_poisson(key, x64, mean):
    assert_follows(jp.random.poisson(key, mean, N), stats.poisson(mean))


def test_poisson_at_a_mean_of_a_hundred_million(key, x64):
    draws = np.asarray(jp.random.poisson(key, 1e8, N), float)
    # Float32 holds only multiples of 8 here, so the test spreads each over the counts it stands
    # for.
    spread = 0 if x64 else np.random.default_rng(0).integers(-4, 4, N)
    assert_follows(draws + spread, stats.poisson(1e8))


@pytest.mark.study
def test_rare_events_keep_their_chance(key, x64):
    def total(sampler):
        batch = jax.jit(lambda key: sampler(key).sum())
        return sum(float(batch(own)) for own in jax.random.split(key, 50))

    low, high = stats.poisson.interval(0.9999, 100)
    assert low <= total(lambda key: jp.random.poisson(key, 1e-6, (2_000_000,))) <= high
    assert low <= total(lambda key: jp.random.binomial(key, 100, 1e-8, (2_000_000,))) <= high


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (5, 0.9),
        (19, 0.5),
        (99, 0.5),
        (100, 0.5),
        (400, 0.97),
        (5001, 0.01),
        (1e4, 0.2),
        (1e7, 1e-6),
        (1e7, 0.25),
    ],
)
def test_binomial(key, x64, n, p):
    assert_follows(jp.random.binomial(key, n, p, N), stats.binom(int(n), p))


@pytest.mark.parametrize("shape", [0.15, 0.9, 1, 2.5, 300, 1e8])
def test_gamma(key, x64, shape):
    assert_follows(jp.random.gamma(key, shape, 2.0, N), stats.gamma(shape, scale=0.5))


@pytest.mark.parametrize(("mean", "size"), [(1e-3, 1), (3, 0.2), (50, 4), (1e6, 1e3)])
def test_negative_binomial(key, x64, mean, size):
    assert_follows(
        jp.random.negative_binomial(key, mean, size, N), stats.nbinom(size, size / (size + mean))
    )


def test_euler_multinomial(key, x64):
    rates = np.array([2.0, 0.0, 0.5, 1.0])
    draws = np.asarray(jp.random.euler_multinomial(key, 50, rates, 0.4, N))
    chances = (1 - np.exp(-0.4 * rates.sum())) * rates / rates.sum()
    for route in (0, 2, 3):
        assert_follows(draws[:, route], stats.binom(50, chances[route]))
    assert not draws[:, 1].any()
    assert_follows(draws.sum(axis=1), stats.binom(50, chances.sum()))


@pytest.mark.slow
def test_awkward_arguments_end_under_vmap(key):
    values = jnp.array([0, np.nan, -1, np.inf, 1e30, 3e38])
    keys = jax.random.split(key, len(values))
    expected = [0, np.nan, np.nan, np.inf, 1e30, 3e38]
    np.testing.assert_allclose(jax.vmap(jp.random.poisson)(keys, values), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.vmap(jp.random.gamma)(keys, values)[:5], expected[:5], rtol=1e-5)
    halves = jax.vmap(lambda key, n: jp.random.binomial(key, n, 0.5))(keys, values)
    np.testing.assert_allclose(halves[:5], [0, np.nan, np.nan, np.nan, 5e29], rtol=1e-5)
    np.testing.assert_array_equal(jp.random.binomial(key, 7, jnp.array([0, 1, 2])), [0, 7, np.nan])
    assert jp.random.negative_binomial(key, 0, 2) == 0


@pytest.mark.slow
@pytest.mark.parametrize("law", [stats.binom(99, 0.5), stats.binom(101, 0.5), stats.poisson(49.9)])
@pytest.mark.sweep(1)
def test_far_tails_on_each_side_of_the_change_of_method(key, law):
    """Float32 gets a long walk's total mass wrong by 1e-5, which must not cut or swell a tail."""
    sampler = jp.random.binomial if law.dist.name == "binom" else jp.random.poisson
    tally = jax.jit(
        lambda key: jnp.bincount(sampler(key, *law.args, (10**6,)).astype(int), length=200)
    )
    counts = sum(np.asarray(tally(own)) for own in jax.random.split(key, 100))
    for chance in 1e-4, 1e-5, 1e-6, 1e-7:
        low, high = int(law.ppf(chance)), int(law.isf(chance))
        for seen, share in (
            (counts[:low].sum(), law.cdf(low - 1)),
            (counts[high + 1 :].sum(), law.sf(high)),
        ):
            least, most = stats.poisson.interval(0.9999, 1e8 * share)
            assert least <= seen <= most


def test_the_peak_bound_holds_for_every_binomial_that_is_drawn_by_rejection():
    rng = np.random.default_rng(0)
    p = np.append(rng.uniform(0.3, 0.5, 5000), 10 ** rng.uniform(-6, -0.5, 5000))
    n = np.ceil((50 + rng.exponential(3, len(p))) / p)
    mean, mode = n * p, np.floor((n + 1) * p)
    with jax.enable_x64(True):
        parts = (mode + 1, mean, 1 + mode - mean), (n - mode + 1, n - mean, 1 + mean - mode)
        peak = sum(np.asarray(samplers._log_weight(*map(jnp.asarray, part))) for part in parts)
    normalised = stats.binom.logpmf(mode, n, p) + np.log(2 * np.pi * mean * (1 - p)) / 2
    np.testing.assert_allclose(peak, normalised - 1 / (12 * n), atol=1e-6)
    assert peak.max() < samplers._PEAK_BOUND


@pytest.mark.slow
def test_a_draw_does_not_depend_on_its_neighbours_or_on_the_quick_start(key):
    means = jnp.array([0.01, 2, 14, 45, 70, 1e4] * 50)
    lanes = Stream.from_key(key).split(means.shape)
    together = samplers.poisson(lanes, means)
    np.testing.assert_array_equal(samplers.poisson(lanes, means, is_mostly_small=True), together)
    np.testing.assert_array_equal(jax.vmap(samplers.poisson)(lanes, means), together)
    alone = jax.lax.map(lambda item: samplers.poisson(*item), (lanes, means))
    np.testing.assert_array_equal(alone, together)


@pytest.mark.slow
def test_a_short_array_under_vmap(key):
    n, p = jnp.array([3.0, 80, 5000]), jnp.array([0.5, 0.2, 0.9])
    draws = jax.vmap(lambda key: jp.random.binomial(key, n, p))(jax.random.split(key, 50_000))
    for k in range(3):
        assert_follows(draws[:, k], stats.binom(int(n[k]), float(p[k])))
    assert np.abs(np.corrcoef(draws.T) - np.eye(3)).max() < 4 / np.sqrt(50_000)


def test_euler_multinomial_at_awkward_rates(key):
    def draw(rates, dt=1.0):
        return jp.random.euler_multinomial(key, 9, jnp.array(rates), dt)

    np.testing.assert_array_equal(draw([0.0, 0.0]), [0, 0])
    np.testing.assert_array_equal(draw([0.0, np.inf]), [0, 9])
    np.testing.assert_array_equal(draw([1e9, 0.0]), [9, 0])
    assert np.isnan(draw([1.0, -1.0])).all() and np.isnan(draw([0.0, 1.0], -1.0)).all()
