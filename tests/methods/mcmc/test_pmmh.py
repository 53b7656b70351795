import numpy as np
import numpyro.distributions as dist
import pytest
from cases import ARRIVALS, DATA, PRIORS, exact_arrivals
from oracles import assert_posterior, gompertz_posterior

import jaxpop as jp


@pytest.mark.slow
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
