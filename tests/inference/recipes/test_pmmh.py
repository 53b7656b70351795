import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS, exact_arrivals
from oracles import assert_posterior, gompertz_posterior

import jaxpop as jp


@pytest.mark.study
def test_gompertz_reference_posterior(key, shared):
    priors = dict.fromkeys(["r", "sigma", "tau"], dist.Uniform(0.01, 1.0)) | {"K": 1}
    data = jp.read_counts(shared("pomp/gompertz.csv"), "time", "Y")
    means, sds = gompertz_posterior(data.values["count"][0])
    assert (np.abs(means - [0.052, 0.081, 0.114]) < 0.1 * sds).all()  # the chain of pomp's authors
    assert_posterior(jp.pmmh(key, jp.catalog.gompertz(), priors, data), means, sds)


@pytest.mark.slow
def test_a_steady_filter_is_given_fewer_particles(key):
    fit = jp.pmmh(key, ARRIVALS, PRIORS, DATA)
    assert fit.diagnostics["n_particles"] <= 32 and fit.diagnostics["log_likelihood_variance"] < 1
    assert_posterior(fit, *exact_arrivals()[1:])


@pytest.mark.study
def test_chains_start_on_the_highest_hill_and_not_the_broadest(key, shared):
    """Cycles five times too fast roughly match these counts, and most searches end among them."""
    variables = {"prey": "x1", "predator": "x2"}
    file = shared("lotka_volterra/LVnoise10.csv")
    data = jp.read_counts(file, "time", variables, allow_negative=True)
    simulated_with = {"birth": 1.0, "predation": 0.005, "death": 0.6}
    priors = dict.fromkeys(simulated_with, dist.LogUniform(np.exp(-7), np.exp(2))) | {"sigma": 10}
    model = jp.catalog.lotka_volterra(50, 100, True)
    fit = jp.pmmh(key, model, priors, data, n_draws=2000)
    assert fit.diagnostics["n_particles"] <= 256
    for name, truth in simulated_with.items():
        draws = fit.draws[name]
        assert abs(draws.mean() - truth) < 3 * draws.std() < 0.15 * truth
