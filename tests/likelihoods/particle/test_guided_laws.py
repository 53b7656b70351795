"""The guided filter on steps and observations that a Laplace approximation fits badly."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxpop as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxpop.JaxpopWarning")  # of so few particles

SHARES = (np.arange(400_000) + 0.5) / 400_000
HALVES = dist.Categorical(jnp.array([0.5, 0.5]))

# Each observation as jaxpop takes it, as SciPy scores it, and some counts.
POISSON = dist.Poisson, stats.poisson.pmf, [0, 1, 5, 12]
NORMAL = lambda n: dist.Normal(n, 0.3), lambda y, n: stats.norm.pdf(y, n, 0.3), [0, 0.9, 3, 6]
SQUARED = lambda n: dist.Normal(n**2, 0.3), lambda y, n: stats.norm.pdf(y, n**2, 0.3), [0, 1, 4]
OUTLYING = lambda n: dist.Cauchy(n, 0.1), lambda y, n: stats.cauchy.pdf(y, n, 0.1), [0, 2.5, 30]
BOXED = lambda n: dist.Uniform(n - 1, n + 1), lambda y, n: (abs(y - n) < 1) / 2, [0, 2]
VAGUE = lambda n: dist.Normal(n, 30.0), lambda y, n: stats.norm.pdf(y, n, 30), [0, 10]


class Unlisted(dist.Distribution):
    """A user's family whose one attribute JAX does not know of."""

    support = dist.constraints.real

    def __init__(self, centre):
        self.centre = centre
        super().__init__()

    def sample(self, key, sample_shape=()):
        return self.centre + 2 * jax.random.normal(key, sample_shape)

    def log_prob(self, value):
        return dist.Normal(self.centre, 2.0).log_prob(value)


# Each step, the SciPy laws that it mixes in equal shares (a number is an atom), and an observation.
CASES = {
    "an atom at zero": (
        lambda: dist.HurdleLogNormal(0.5, 2.0, 0.3),
        [0, stats.lognorm(0.3, 0, np.exp(2))],
        POISSON,
    ),
    "a tiny shape": (lambda: dist.Gamma(0.02, 0.02), [stats.gamma(0.02, 0, 50)], POISSON),
    "an atom in a mixture": (
        lambda: dist.MixtureGeneral(
            HALVES, [dist.Delta(1.0), dist.Normal(3.0, 2.0)], support=dist.constraints.real
        ),
        [1, stats.norm(3, 2)],
        NORMAL,
    ),
    "two modes": (
        lambda: dist.MixtureSameFamily(HALVES, dist.Normal(jnp.array([0.0, 5.0]), 0.7)),
        [stats.norm(0, 0.7), stats.norm(5, 0.7)],
        NORMAL,
    ),
    "heavy tails": (lambda: dist.Cauchy(0.0, 1.0), [stats.cauchy()], NORMAL),
    "heavy tails, hardly seen": (lambda: dist.Cauchy(0.0, 1.0), [stats.cauchy()], VAGUE),
    "weight at both bounds": (
        lambda: dist.TransformedDistribution(
            dist.Beta(0.05, 0.05), dist.transforms.AffineTransform(0.0, 6.0)
        ),
        [stats.beta(0.05, 0.05, 0, 6)],
        NORMAL,
    ),
    "bounded": (lambda: dist.Uniform(0.5, 5.5), [stats.uniform(0.5, 5)], NORMAL),
    "truncated": (
        lambda: dist.TruncatedNormal(2.0, 2.0, low=0.0),
        [stats.truncnorm(-1, np.inf, 2, 2)],
        NORMAL,
    ),
    "folded": (
        lambda: dist.FoldedDistribution(dist.Cauchy(0.0, 2.0)),
        [stats.halfcauchy(0, 2)],
        NORMAL,
    ),
    "masked": (lambda: dist.Exponential(0.3).mask(False), [stats.expon(0, 1 / 0.3)], POISSON),
    "a user's own": (lambda: Unlisted(2.0), [stats.norm(2, 2)], NORMAL),
    "seen through a square": (lambda: dist.Normal(0.2, 1.0), [stats.norm(0.2)], SQUARED),
    "seen with outliers": (lambda: dist.Normal(0.0, 1.0), [stats.norm()], OUTLYING),
    "seen within limits": (lambda: dist.Normal(0.0, 1.0), [stats.norm()], BOXED),
}
QUICK = "an atom at zero", "seen through a square"


@pytest.mark.parametrize(
    "name",
    [k if k in QUICK else pytest.param(k, marks=pytest.mark.study) for k in CASES],
)
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_unbiased_and_never_much_worse_than_the_bootstrap(key, name):
    law, parts, (observe, density, counts) = CASES[name]
    step = jp.Map(lambda x, p, t: {"N": law()})
    model = jp.Model(step, {"N": 1.0}, lambda x, p: {"y": observe(x["N"])})
    data = jp.Counts({"y": counts}, 1 + np.arange(len(counts)))
    n, replicates = 200, 1000
    run = jp.particle_filter(key, model, {}, data, n, proposal="auto", n_replicates=replicates)

    # The step forgets its state, so each count's contribution is an estimate of its own.
    states = np.ravel(
        [getattr(part, "ppf", lambda u, at=part: at + 0 * u)(SHARES) for part in parts]
    )
    weights = np.array([density(y, states) for y in counts])
    estimates = np.exp(np.asarray(run.contributions, float)) / weights.mean(axis=1)
    spread, bootstrap = estimates.std(axis=0), weights.std(axis=1) / weights.mean(axis=1) / n**0.5
    assert (np.abs(estimates.mean(axis=0) - 1) < 4 * spread / replicates**0.5 + 1e-5).all()
    assert (spread < 2 * bootstrap).all()


@pytest.mark.slow
def test_a_masked_step_that_is_seen_exactly_is_scored_as_it_is_drawn(key):
    step = jp.Map(lambda x, p, t: {"N": dist.Poisson(4.0).mask(False)})
    model = jp.Model(step, {"N": 1.0}, lambda x, p: {"y": x["N"]})
    run = jp.particle_filter(key, model, {}, jp.Counts({"y": [7]}, [1]), 8, proposal="guided")
    assert run.log_likelihood == pytest.approx(stats.poisson.logpmf(7, 4), abs=1e-4)
