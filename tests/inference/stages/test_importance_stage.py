"""What importance sampling does about heavy tails and cut paths, and with its earlier rounds."""

import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS, exact_arrivals
from scipy import stats

import jaxpop as jp
from jaxpop.core.codes import Code
from jaxpop.inference.algorithms.adaptive_importance import Draws
from jaxpop.inference.algorithms.mixture import Mixture
from jaxpop.inference.candidates import Candidate
from jaxpop.inference.job import Job
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.settings import Settings
from jaxpop.inference.stages import importance
from jaxpop.likelihoods.particle.likelihood import Particles


def student(centre, scale):
    return Mixture(np.ones(1), np.full((1, 1), centre), np.full((1, 1, 1), scale), np.full(1, 9.0))


def weighed(job, mixture, ess, efficiency=0.4, **settings):
    likelihood = Particles.build(job.model, job.data, 128, "bootstrap")
    posterior = Posterior.build(likelihood, job.priors, job.data)
    with Runner.open(job, settings=Settings(**settings)) as runner:
        state = importance._Sampler(runner, Candidate.priced(posterior), efficiency).run(
            mixture, ess, ess
        )
        return state, importance._as_sample(runner, state, posterior, "")


def test_heavy_tailed_weights_are_unreliable():
    rng = np.random.default_rng(0)
    for shape, is_reliable in (0.3, True), (1.2, False):
        lp = np.log(stats.genpareto.rvs(shape, size=10**5, random_state=rng))
        draws = Draws(rng.normal(size=(len(lp), 1)), 0, lp, *[None] * 6)
        assert importance.is_reliable(draws, 1000, Settings()) == is_reliable


@pytest.mark.parametrize("max_events", [None, 64])
@pytest.mark.sweep(1)
@pytest.mark.slow
def test_cut_paths_that_matter_run_on_unless_the_user_set_the_budget(key, monkeypatch, max_events):
    """The count says nothing of the turnover, whose upper tail needs more than 64 events."""
    monkeypatch.setattr("jaxpop.likelihoods.particle.likelihood._FEWEST_EVENTS", 64)
    network = jp.Network("0 -> N @ turnover\nN -> 0 @ turnover * N")
    model = jp.Model(
        jp.Gillespie(network, max_events), {"N": 1}, lambda x, p: {"count": dist.Poisson(x["N"])}
    )
    priors, data = {"turnover": dist.LogNormal(3.0, 0.5)}, jp.Counts({"count": [1]}, [1.0])
    job, sizes = Job("fit", key, model, priors, data, {}), np.arange(30)
    sample = weighed(job, student(3.0, 0.6), 1000)[1]
    exact = np.log(stats.poisson.pmf(sizes, 1) @ stats.poisson.pmf(1, sizes))
    if max_events:
        assert sample.cautions[0].code is Code.CUT_PATHS_MATTER and sample.evidence[0] < exact - 0.1
    else:
        assert not sample.cautions and abs(sample.evidence[0] - exact) < 4 * sample.evidence[1]


@pytest.mark.slow
def test_out_of_time_the_rounds_are_pooled(key, monkeypatch):
    step = importance._Sampler.step

    def until_the_third_refit(sampler, stream, state):
        if len(state.earlier) == 3:
            raise KeyboardInterrupt
        return step(sampler, stream, state)

    monkeypatch.setattr(importance._Sampler, "step", until_the_third_refit)
    job = Job("fit", key, ARRIVALS, PRIORS, DATA, {})
    state, sample = weighed(job, student(1.0, 1.0), 5000, efficiency=9)
    assert not sample.is_finished and sample.ess > 1.5 * max(k.draws.ess for k in state.earlier)
    assert abs(sample.evidence[0] - exact_arrivals()[0]) < 4 * sample.evidence[1]
