"""The look-ahead filter, on counts that are beyond a small bootstrap filter."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from oracles import assert_evidence, assert_mean, assert_posterior, grid_posterior
from scipy import linalg, stats

import jaxpop as jp
from jaxpop.inference.job import Job
from jaxpop.inference.recipes.fit import make_plan
from jaxpop.inference.routes import ROUTES
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stages import twisting

STEPS, SURVIVAL = 16, 0.97  # in a week, and through one step
SIZES = np.arange(130)
# An outbreak that the model finds most unlikely, with a visit missed.
COUNTS = np.array([9, 11, 8, np.nan, 24, 38, 21, 12, 7, 9])
DATA = jp.Counts({"count": COUNTS}, np.arange(1, 11))
PRIORS = {"arrivals": dist.LogNormal(-1.0, 1.0)}


def step(key, x, p, t):
    first, second = jax.random.split(key)
    survivors = jp.random.binomial(first, x["N"], SURVIVAL)
    return {"N": survivors + jp.random.poisson(second, p["arrivals"])}


MODEL = jp.Model(
    jp.Simulator(step, 1 / STEPS), {"N": 10}, lambda x, p: {"count": dist.Binomial(x["N"], 0.8)}
)


def forward(arrivals):
    newcomers = np.triu(linalg.toeplitz(stats.poisson.pmf(SIZES, arrivals)))
    moves = stats.binom.pmf(SIZES, SIZES[:, None], SURVIVAL) @ newcomers
    moves, mass = np.linalg.matrix_power(moves, STEPS), SIZES == 10
    for count in COUNTS:
        mass = mass @ moves * (1 if np.isnan(count) else stats.binom.pmf(count, SIZES, 0.8))
    return np.log(mass.sum())


def untaught(key, model, priors, data):
    job = Job("fit", key, model, priors, data, {"ess": 1000})
    return job, make_plan(job, Settings(), 1000, ROUTES)[1]


def taught(key, model, priors, data, draws):
    job, known = untaught(key, model, priors, data)
    known = known.preferring(known.candidates[0].with_particles(32)).replace(points=draws)
    with Runner.open(job) as runner:
        return job, twisting.Twist().run(runner, known)[0].candidates[0].posterior


def scores_at(job, target, u, n=512):
    return target.score(job.stream.child(0), np.full((n, 1), u)).by_unit[:, 0]


@pytest.mark.study
def test_looking_ahead_is_unbiased_and_far_less_noisy(key):
    job, target = taught(key, MODEL, PRIORS, DATA, np.linspace(-1, -0.2, 128)[:, None])
    u = -0.6
    exact = forward(target.columns(np.array([[u]]))["arrivals"][0])
    scores = scores_at(job, target, u)
    assert_mean(np.exp(scores - exact), 1.0)

    own = target.likelihood.particle_filter
    blind = twisting.twisted(target, own.twist._replace(curvature=0 * own.twist.curvature))
    assert np.median(scores) > exact - 1 and np.median(scores_at(job, blind, u, 64)) < exact - 5


@pytest.mark.slow
def test_a_senseless_twist_brings_no_bias(key):
    """With an array state, a tally that is reset, and a covariate."""

    def drift(key, x, p, t):
        moves = p["size"] * p["season"] * jax.random.normal(key, (2,))
        return {"pair": moves, "tally": x["tally"] + jnp.sum(moves)}

    model = jp.Model(
        jp.Simulator(drift, 0.25),
        {"pair": jnp.zeros(2), "tally": 0},
        lambda x, p: {"count": dist.Normal(x["tally"], 1.0)},
        reset=["tally"],
        covariates={"season": jp.Covariate([0, 9], [0.5, 0.5])},
    )
    counts, times = np.array([0.3, -2.0, 1.5, 0.4]), np.array([1, 2, 3.5, 4])
    job, known = untaught(
        key, model, {"size": dist.LogNormal()}, jp.Counts({"count": counts}, times)
    )
    plain = known.candidates[0].posterior
    blank = twisting.blank_twist(plain)
    noise = np.random.default_rng(0).normal(size=blank.curvature.shape)
    target = twisting.twisted(plain, blank._replace(curvature=0.3 * noise @ noise.mT))
    size = target.columns(np.zeros((1, 1)))["size"][0]
    variances = 1 + 8 * np.diff(times, prepend=0) * (size / 2) ** 2
    exact = stats.norm.logpdf(counts, 0, np.sqrt(variances)).sum()
    assert_mean(np.exp(scores_at(job, target, 0.0, 2048) - exact), 1.0)


@pytest.mark.study
def test_a_fit_looks_ahead_where_counts_surprise_a_simulator(key, tmp_path, monkeypatch):
    grid = np.linspace(0.2, 1.5, 200)
    heights = np.array(list(map(forward, grid))) + stats.lognorm.logpdf(grid, 1, scale=np.exp(-1))
    evidence, mean, sd = grid_posterior(grid, heights)
    fit = jp.fit(key, MODEL, PRIORS, DATA)
    assert "look-ahead filter" in fit.diagnostics["route"] and fit.converged
    assert_posterior(fit, mean, sd)
    assert_evidence(fit, evidence)

    def interrupted_lesson(stream, state, *others):
        if state.done == 2:
            raise KeyboardInterrupt
        return lesson(stream, state, *others)

    lesson, path = twisting._lesson, tmp_path / "fit.checkpoint"
    with monkeypatch.context() as patch, pytest.warns(jp.JaxpopWarning):
        patch.setattr(twisting, "_lesson", interrupted_lesson)
        assert jp.fit(key, MODEL, PRIORS, DATA, checkpoint=path).interrupted
    resumed = jp.fit(key, MODEL, PRIORS, DATA, checkpoint=path)
    np.testing.assert_array_equal(resumed.draws["arrivals"], fit.draws["arrivals"])
