import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_mean
from scipy import stats

import jaxpop as jp


def exact_log_mass(law, values):
    low, high = np.asarray(values) - 0.5, np.asarray(values) + 0.5
    lower = law.logcdf(high) < law.logsf(low)
    whole = np.where(lower, law.logcdf(high), law.logsf(low))
    outside = np.where(lower, law.logcdf(low), law.logsf(high))
    return whole + np.log(-np.expm1(outside - whole))


CASES = {
    "narrow": (dist.Normal(3.2, 0.1), stats.norm(3.2, 0.1), [-20, 2, 3, 4, 50]),
    "wide": (dist.Normal(3e7, 1e5), stats.norm(3e7, 1e5), [2e7, 3e7, 3.01e7]),
    "log": (dist.LogNormal(9.0, 0.25), stats.lognorm(0.25, scale=np.exp(9)), [0, 1, 8000, 10**6]),
    "spike": (dist.Gamma(0.05, 0.1), stats.gamma(0.05, scale=10), [0, 1, 2, 30, 3000]),
    "heavy": (dist.StudentT(3.0, 5.5, 0.5), stats.t(3, 5.5, 0.5), [-1000, 4, 5, 6, 10**4]),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_masses_against_scipy_far_into_both_tails(name):
    law, exact, values = CASES[name]
    found = jax.jit(lambda law, y: jp.Rounded(law).log_prob(y))(law, np.array(values, float))
    np.testing.assert_allclose(found, exact_log_mass(exact, values), rtol=2e-5, atol=2e-5)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_exact_mass():
    values = np.array([0.0, 1.0, 40.0, 900.0])

    def total(shape):
        return jp.Rounded(dist.Gamma(shape, 0.1)).log_prob(values).sum()

    up, down = (exact_log_mass(stats.gamma(a, scale=10), values).sum() for a in (2.001, 1.999))
    assert jax.jit(jax.grad(total))(2.0) == pytest.approx((up - down) / 0.002, rel=1e-3)


@pytest.mark.parametrize("scale", [0.2, 30.0])
def test_moments_and_draws_against_a_sum(key, scale):
    values = np.arange(-300, 300)
    mass = np.exp(exact_log_mass(stats.norm(2.3, scale), values))
    mean, variance = mass @ values, mass @ values**2 - (mass @ values) ** 2

    @jax.jit
    def ours(scale):
        law = jp.Rounded(dist.Normal(2.3, scale))
        return law.mean, law.variance, law.sample(key, (4000,))

    *moments, draws = ours(scale)
    np.testing.assert_allclose(moments, [mean, variance], rtol=1e-4)
    assert_mean(draws, mean)
    assert (draws % 1 == 0).all()


@pytest.mark.slow
def test_an_extinct_population_rounds_to_zero():
    def scores(n):
        return jp.Rounded(dist.LogNormal(jnp.log(n), 0.3)).log_prob(jnp.array([0.0, 1.0, 0.5]))

    np.testing.assert_array_equal(jax.jit(scores)(0.0), [0, -np.inf, -np.inf])


def test_counts_cannot_be_rounded_again():
    with pytest.raises(jp.JaxpopError, match="continuous distribution.*not Poisson"):
        jp.Rounded(dist.Poisson(1.0))


@pytest.mark.parametrize(("mean", "sd"), [(0.0, 0.7), (1.5, 2.0), (30.0, 40.0)])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_lowest_value_takes_the_tail_below_it(key, mean, sd):
    law, counts = jp.Rounded(dist.Normal(mean, sd), low=0), np.arange(400)
    masses = np.diff(stats.norm.cdf(counts + 0.5, mean, sd), prepend=0)
    np.testing.assert_allclose(np.exp(law.log_prob(counts)), masses, atol=1e-6)
    assert law.log_prob(-1) == -np.inf
    first, second = masses @ counts, masses @ counts**2
    np.testing.assert_allclose([law.mean, law.variance], [first, second - first**2], rtol=1e-3)
    assert_mean(law.sample(key, (4000,)), first)
