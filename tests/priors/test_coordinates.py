import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms
from oracles import assert_evidence, assert_follows
from scipy import special, stats

import jaxpop as jp
from jaxpop.priors.batches import prior_draws
from jaxpop.priors.space import Space
from jaxpop.random.streams import Stream

EXCESS = jp.Model(
    jp.Map(lambda x, p, t: dict(x)), {"x": "a"}, lambda x, p: {"y": dist.Poisson(2 + x["x"])}
)
Y = np.array([3, 4, 2, 5, 3, 4, 3, 5])
DATA = jp.Counts({"y": Y}, np.arange(8))


def space_of(law):
    return Space.build(EXCESS, {"a": law}, DATA)


@jax.jit
def constrain(space, u):
    values, log_density = jax.vmap(space.constrain)(u[:, None])
    return values["a"], log_density


def logit_beta(a, b):
    return lambda u: a * special.log_expit(u) + b * special.log_expit(-u) - special.betaln(a, b)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (dist.Gamma(0.001, 0.001), stats.loggamma(0.001, np.log(1000)).logpdf),
        (dist.InverseGamma(0.001, 0.001), lambda u: stats.loggamma(0.001, np.log(1000)).logpdf(-u)),
        (dist.LogNormal(0.0, 1000.0), stats.norm(0, 1000).logpdf),
        (dist.Beta(0.002, 0.001), logit_beta(0.002, 0.001)),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")  # in SciPy, where the density is zero
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_a_vague_prior_keeps_the_weight_that_floats_cannot_reach(key, law, exact):
    u = np.sinh(np.linspace(-11, 11, 4001))
    values, found = constrain(space_of(law), jnp.asarray(u, float))
    held = exact(u) > -50
    np.testing.assert_allclose(found[held], exact(u)[held], atol=1e-4)
    assert np.isfinite(values).all()
    assert (values >= 0).all()
    drawn = prior_draws(space_of(law), Stream.from_key(key), 20_000)[:, 0]
    cdf = np.cumsum(np.exp(exact(u)) * np.gradient(u))
    assert stats.kstest(drawn, lambda x: np.interp(x, u, cdf)).pvalue > 1e-3


@pytest.mark.slow
def test_the_posterior_and_evidence_under_a_vague_gamma(key):
    prior, grid = stats.gamma(0.01, scale=100), np.geomspace(1e-8, 30, 20_000)
    weights = stats.poisson.pmf(Y[:, None], 2 + grid).prod(0) * prior.pdf(grid) * np.gradient(grid)
    evidence = weights.sum() + stats.poisson.pmf(Y, 2).prod() * prior.cdf(grid[0])
    fit = jp.sir(key, EXCESS, {"a": dist.Gamma(0.01, 0.01)}, DATA, n_draws=100_000)
    assert_evidence(fit, np.log(evidence))
    share = weights[grid > 0.1].sum() / evidence
    assert np.mean(fit.draws["a"] > 0.1) == pytest.approx(share, abs=0.03)


@pytest.mark.slow
def test_a_transformed_prior_keeps_its_bounds_in_compiled_code(key):
    space = space_of(dist.TransformedDistribution(dist.Uniform(-1, 1), transforms.ExpTransform()))
    ends = constrain(space, jnp.array([-200.0, 200.0]))[0]
    np.testing.assert_allclose(ends, np.exp([-1, 1]), rtol=1e-6)
    drawn = constrain(space, prior_draws(space, Stream.from_key(key), 20_000)[:, 0])[0]
    assert_follows(drawn, stats.loguniform(np.exp(-1), np.exp(1)))


def test_a_bound_may_be_a_python_integer_of_any_size():
    values, found = constrain(space_of(dist.Uniform(0, 10**10)), jnp.zeros(1))
    np.testing.assert_allclose([values[0], found[0]], [5e9, np.log(0.25)], rtol=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        dist.HalfNormal().mask(False),
        dist.HalfNormal().mask(np.array(False)),
        dist.ImproperUniform(constraints.positive, (), ()),
    ],
)
def test_a_masked_prior_is_flat_and_has_no_evidence(key, law):
    u = jnp.array([-1.0, 3.0])
    np.testing.assert_allclose(constrain(space_of(law), u), [np.exp(u), u], rtol=1e-6)
    for method in jp.smc2, jp.sir:
        with pytest.raises(jp.JaxpopError, match="'a' is flat or masked"):
            method(key, EXCESS, {"a": law}, DATA)


class Tilted(dist.Distribution):
    support = constraints.unit_interval

    def __init__(self, power):
        self.power = power
        super().__init__()


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (dist.Uniform(2.0, 1.0), "Uniform.*out of range"),
        (dist.Gamma(-1.0, validate_args=False), "Gamma.*out of range"),
        (dist.Delta(1.0), "give the number itself"),
        (dist.Dirichlet(np.ones(3)), "must be for one number"),
        (dist.TruncatedPolyaGamma(), "TruncatedPolyaGamma is approximate"),
        (
            dist.TransformedDistribution(dist.Normal(), transforms.PowerTransform(0.5)),
            "not defined",
        ),
        (dist.TransformedDistribution(dist.Normal(), transforms.ExpTransform().inv), "not defined"),
        (Tilted(2.0), "Tilted.*'power'.*pytree_data_fields"),
    ],
)
def test_a_prior_that_cannot_be_right_is_refused(law, message):
    with pytest.raises(jp.JaxpopError, match=message):
        space_of(law)


@pytest.mark.slow
def test_weight_that_is_out_of_reach_is_refused():
    exact = stats.gamma.cdf(1e-37, 0.01, scale=100) / stats.gamma.cdf(100, 0.01, scale=100)
    assert exact == pytest.approx(0.41, abs=0.01)
    with pytest.raises(jp.JaxpopError, match=r"TruncatedGamma, has about 41\.\d% .* float32"):
        space_of(dist.TruncatedGamma(0.01, 0.01, high=100.0))
