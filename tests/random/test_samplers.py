import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_follows
from scipy import stats

import jaxpop as jp

N = (200_000,)


@pytest.mark.parametrize("mean", [1e-3, 0.04, 0.7, 5, 9.99, 10, 37.5, 1e3, 1e5, 1e7])
def test_poisson(key, x64, mean):
    assert_follows(jp.random.poisson(key, mean, N), stats.poisson(mean))


def test_poisson_at_a_mean_of_a_hundred_million(key, x64):
    draws = np.asarray(jp.random.poisson(key, 1e8, N), float)
    # Float32 holds only multiples of 8 here, so the test spreads each over the counts it stands
    # for.
    spread = 0 if x64 else np.random.default_rng(0).integers(-4, 4, N)
    assert_follows(draws + spread, stats.poisson(1e8))


@pytest.mark.slow
def test_rare_events_keep_their_chance(key, x64):
    def total(sampler):
        batch = jax.jit(lambda key: sampler(key).sum())
        return sum(float(batch(own)) for own in jax.random.split(key, 50))

    low, high = stats.poisson.interval(0.9999, 100)
    assert low <= total(lambda key: jp.random.poisson(key, 1e-6, (2_000_000,))) <= high
    assert low <= total(lambda key: jp.random.binomial(key, 100, 1e-8, (2_000_000,))) <= high


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (5, 0.9), (19, 0.5), (21, 0.5), (400, 0.97), (1e4, 0.2), (1e7, 1e-6), (1e7, 0.25)],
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
