"""Measuring a correction again in a tail, against a gap that is known."""

import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS

import jaxpop as jp
from jaxpop.inference.algorithms.discrepancy import Measurements
from jaxpop.inference.job import Job
from jaxpop.inference.posterior import Posterior
from jaxpop.inference.runner import Runner
from jaxpop.inference.stages import correction
from jaxpop.likelihoods.gaussian.closure import Closure


@pytest.mark.parametrize(("time_limit", "is_measured"), [(np.inf, True), (2, False)])
def test_a_tail_counts_as_corrected_only_once_it_is_measured(
    key, clock, monkeypatch, time_limit, is_measured
):
    def measure(_, stream, values):
        clock.seconds += 1
        noise = stream.numpy().normal(0, 0.05, (len(values), 2, 1))
        return Measurements(values, np.zeros((len(values), 1)), noise - np.log(values / 5).mT ** 2)

    monkeypatch.setattr(correction._Regressor, "measure", measure)
    job, rng = Job("test", key, ARRIVALS, PRIORS, DATA, {}), np.random.default_rng(0)
    posterior = Posterior.build(Closure.build(ARRIVALS, DATA), PRIORS, DATA)
    draws = rng.normal(np.log(5), 0.1, (400, 1))
    with Runner.open(job) as runner:
        first = correction.learn_correction(runner, posterior, posterior, draws, 0.1)
    strayed = np.concatenate([draws, rng.uniform(0.8, 1.1, (40, 1))])
    assert first.error < 0.1 and correction.unmeasured_share(first.posterior, strayed) > 0.05

    with Runner.open(job, time_limit=time_limit) as runner:
        second = correction.learn_correction(
            runner, first.posterior, posterior, strayed, 0.1, earlier=first.seen, extends=True
        )
    assert (second.error < 0.1) == is_measured and second.was_cut_short != is_measured
    assert (correction.unmeasured_share(second.posterior, strayed) == 0) == is_measured
    if is_measured:
        tail = np.exp(strayed[-40:, None])
        gaps = second.posterior.likelihood.correction.gaps(tail, np.zeros((40, 1)))
        np.testing.assert_allclose(gaps, -(np.log(tail[..., 0] / 5) ** 2), atol=0.08)


def test_a_rate_with_random_effects_is_known_to_be_positive():
    """Far out, its sd is so large that it rounds to zero."""
    data = jp.Counts({"count": [[5, 3], [9, 8], [6, 12]]}, [1, 2])
    rate = jp.Effects(link="log", baseline=dist.LogNormal(), random=["unit"])
    priors = {"alpha": rate, "mu": dist.Normal(1.0, 0.2)}
    posterior = Posterior.build(Closure.build(ARRIVALS, data), priors, data)
    draws = np.random.default_rng(0).normal(size=(100, posterior.space.size))
    assert correction._never_negative(posterior, draws).tolist() == [True, False]
