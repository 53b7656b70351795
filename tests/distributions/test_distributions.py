import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_mean, assert_near
from scipy import stats

import jaxpop as jp
from jaxpop.distributions.interface import draw, log_density
from jaxpop.random.streams import Stream


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_gamma_draw_has_an_unbiased_gradient(key):
    streams = Stream.from_key(key).split((20_000,))
    squares = jax.vmap(lambda a, s: draw(s, dist.Gamma(a, 1.0)) ** 2, (None, 0))
    slopes = jax.jit(jax.jacfwd(squares))(1.5, streams)
    assert_mean(slopes, 2 * 1.5 + 1)


@pytest.mark.slow
def test_python_integers_may_exceed_32_bits(key):
    n = 3 * 10**9
    assert_mean(jp.random.poisson(key, n, (1000,)), n)
    assert_mean(jp.random.binomial(key, n=n, p=0.5, shape=(1000,)), n / 2)
    law = dist.Uniform(0, n)
    assert_mean(draw(Stream.from_key(key), law.expand((1000,))), n / 2)
    assert log_density(law, jnp.ones(())) == pytest.approx(-np.log(n))


@pytest.mark.slow
def test_an_extinct_population_under_a_hurdle_is_reported_and_the_remedy_works(key):
    def simulate(gate):
        model = jp.Model(
            jp.Map(lambda x, p, t: dict(x)),
            {"N": 0},
            lambda x, p: {"y": dist.HurdlePoisson(gate(x["N"]), x["N"])},
        )
        return jp.simulate(key, model, {}, [1], n=50).observations["y"]

    with pytest.warns(jp.JaxpopWarning, match="hurdle law .* gate to 1"):
        simulate(lambda n: 0.2)
    np.testing.assert_array_equal(simulate(lambda n: jnp.where(n > 0, 0.2, 1)), 0)


@pytest.mark.slow
def test_a_mixture_of_vectors_is_drawn_whole(key):
    parts = dist.Gamma(1e6, 1e6 / jnp.array([[1.0, 2.0], [10.0, 20.0]])).to_event(1)
    law = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.25, 0.75])), parts)
    pairs = jax.jit(jax.vmap(draw, (0, None)))(Stream.from_key(key).split((2000,)), law)
    np.testing.assert_allclose(pairs[:, 1] / pairs[:, 0], 2, rtol=0.01)
    assert_mean(pairs[:, 0], 7.75)


@pytest.mark.slow
def test_a_censored_count_sends_the_gaussian_filter_to_a_particle_method(key):
    model = jp.Model(
        jp.Gillespie(jp.Network("0 -> N @ a")),
        {"N": 0},
        lambda x, p: {"y": dist.RightCensoredDistribution(dist.Poisson(x["N"]), True)},
    )
    data, n = jp.Counts({"y": [5]}, [1]), np.arange(40)
    with pytest.warns(jp.JaxpopWarning, match="censored or masked. Use a particle method"):
        jp.gaussian_filter(model, {"a": 4.0}, data)
    run = jp.particle_filter(key, model, {"a": 4.0}, data, n_replicates=20)
    assert_near(run, np.log(stats.poisson.pmf(n, 4) @ stats.poisson.sf(5, n)))


@pytest.mark.slow
def test_a_count_of_a_gamma_that_underflows_has_an_unbiased_gradient(key):
    def chance(shape, stream):
        return jnp.exp(log_density(dist.Poisson(draw(stream, dist.Gamma(shape))), jnp.ones(())))

    streams = Stream.from_key(key).split((20_000,))
    slopes = jax.jit(jax.vmap(jax.jacfwd(chance), (None, 0)))(0.03, streams)
    assert_mean(slopes, np.diff(stats.nbinom.pmf(1, [0.0299, 0.0301], 0.5))[0] / 0.0002)
