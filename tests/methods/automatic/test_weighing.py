"""What importance sampling does about cut paths, and with its earlier rounds."""

import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS, exact_arrivals
from scipy import stats

import jaxpop as jp
from jaxpop.likelihoods import particles
from jaxpop.methods.automatic import cut_paths, weighing
from jaxpop.methods.automatic.exact import candidates
from jaxpop.methods.automatic.mixture import Mixture
from jaxpop.methods.driver import Job
from jaxpop.methods.journal import Journal


def student(centre, scale):
    return Mixture(np.ones(1), np.full((1, 1), centre), np.full((1, 1, 1), scale), np.full(1, 9.0))


def bootstrap_target(job):
    return next(each for each in candidates(job) if each.name == "bootstrap").target


@pytest.mark.parametrize("max_events", [None, 64])
def test_cut_paths_that_matter_run_on_unless_the_user_set_the_budget(key, monkeypatch, max_events):
    """The count says nothing of the turnover, whose upper tail needs more than 64 events."""
    monkeypatch.setattr(particles, "_FEWEST_EVENTS", 64)
    monkeypatch.setattr(cut_paths, "_MOST_DRAWS", 1000)
    network = jp.Network("0 -> N @ turnover\nN -> 0 @ turnover * N")
    model = jp.Model(
        jp.Gillespie(network, max_events), {"N": 1}, lambda x, p: {"count": dist.Poisson(x["N"])}
    )
    priors, data = {"turnover": dist.LogNormal(3.0, 0.5)}, jp.Counts({"count": [1]}, [1.0])
    job, sizes = Job("fit", key, model, priors, data, {}), np.arange(30)
    target = bootstrap_target(job)
    with Journal.open(job, False, None) as journal:
        state = weighing.weigh(journal, "weights", target, student(3.0, 0.6), 1000)
    sample = weighing.weighted_sample(job.stream(0), state, target, "")
    exact = np.log(stats.poisson.pmf(sizes, 1) @ stats.poisson.pmf(1, sizes))
    if max_events:
        assert "Raise max_events" in sample.troubles[0] and sample.evidence[0] < exact - 0.1
    else:
        assert not sample.troubles and abs(sample.evidence[0] - exact) < 4 * sample.evidence[1]


def test_out_of_time_the_rounds_are_pooled(key, monkeypatch):
    job, step = Job("fit", key, ARRIVALS, PRIORS, DATA, {}), weighing._step
    target = bootstrap_target(job)

    def until_the_third_refit(job, stream, state, *rest):
        if state["refits"] == 3:
            raise KeyboardInterrupt
        return step(job, stream, state, *rest)

    monkeypatch.setattr(weighing, "_step", until_the_third_refit)
    with Journal.open(job, False, None) as journal:
        state = weighing.weigh(journal, "weights", target, student(1.0, 1.0), 5000, efficiency=9)
    alone = [weighing._effective_size(each["draws"]) for each in state["rounds"].values()]
    sample = weighing.weighted_sample(job.stream(0), state, target, "")
    assert not sample.is_finished and sample.ess > 1.5 * max(alone)
    assert abs(sample.evidence[0] - exact_arrivals()[0]) < 4 * sample.evidence[1]
