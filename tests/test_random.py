import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_follows, assert_mean
from scipy import stats

import jaxpop as jp
from jaxpop.random.distributions import draw, log_density
from jaxpop.random.streams import Stream, threefry

N = (200_000,)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ((0, 0, 0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 4, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_random123_known_answers(words, expected):
    assert tuple(map(int, threefry(*map(np.uint32, words)))) == expected


@pytest.mark.parametrize("mean", [1e-3, 0.04, 0.7, 5, 9.99, 10, 37.5, 1e3, 1e5, 1e7])
def test_poisson(key, x64, mean):
    assert_follows(jp.random.poisson(key, mean, N), stats.poisson(mean))


def test_poisson_at_a_mean_of_a_hundred_million(key, x64):
    draws = np.asarray(jp.random.poisson(key, 1e8, N), float)
    # Float32 holds only multiples of 8 here, so the test spreads each over the counts it stands
    # for.
    spread = 0 if x64 else np.random.default_rng(0).integers(-4, 4, N)
    assert_follows(draws + spread, stats.poisson(1e8))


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


def test_log_masses_keep_their_digits_in_float32():
    cases = [
        (dist.Poisson(1e6), stats.poisson(1e6), [999_000, 1_000_000, 1_004_000]),
        (dist.Poisson(3.0), stats.poisson(3), [0, 1, 9, 10, 40, 2.5, -1]),
        (dist.Binomial(10**6, 0.25), stats.binom(10**6, 0.25), [250_500, 10**6 + 1]),
        (dist.Binomial(4, 0.25), stats.binom(4, 0.25), [0, 2, 4, 5]),
        (dist.NegativeBinomial2(5000.0, 1400.0), stats.nbinom(1400, 1400 / 6400), [4800, 5300]),
        (dist.NegativeBinomial2(2.0, 0.3), stats.nbinom(0.3, 0.3 / 2.3), [0, 1, 30]),
    ]
    for ours, exact, values in cases:
        found = jax.vmap(lambda value, ours=ours: log_density(ours, value))(
            jnp.array(values, float)
        )
        np.testing.assert_allclose(found, exact.logpmf(values), atol=2e-4)


def test_an_extinct_population_makes_counts_impossible_not_nan():
    def scores(n):
        laws = (
            dist.Poisson(n),
            dist.NegativeBinomial2(n, 2.0),
            dist.Binomial(n, 0.5),
            dist.LogNormal(jnp.log(n), 1.0),
        )
        return jnp.array(
            [[log_density(law, jnp.float32(count)) for count in (0, 3)] for law in laws]
        )

    np.testing.assert_array_equal(jax.jit(scores)(0.0), [[0, -np.inf]] * 4)


def test_a_gamma_draw_has_an_unbiased_gradient(key):
    streams = Stream.from_key(key).split((20_000,))
    slopes = jax.jacfwd(lambda a: jax.vmap(lambda s: draw(s, dist.Gamma(a, 1.0)) ** 2)(streams))(
        1.5
    )
    assert_mean(slopes, 2 * 1.5 + 1)
