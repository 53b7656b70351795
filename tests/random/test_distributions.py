import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from oracles import assert_mean
from scipy import stats

from jaxpop.random.distributions import draw, log_density
from jaxpop.random.streams import Stream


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
        found = jax.jit(jax.vmap(log_density, (None, 0)))(ours, jnp.array(values, float))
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
    squares = jax.vmap(lambda a, s: draw(s, dist.Gamma(a, 1.0)) ** 2, (None, 0))
    slopes = jax.jit(jax.jacfwd(squares))(1.5, streams)
    assert_mean(slopes, 2 * 1.5 + 1)
