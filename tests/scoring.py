"""Scoring counts at given parameters, by the likelihood that a plan takes or by a named one."""

import jax
import numpy as np
import numpyro.distributions as dist

from jaxpop.inference.candidates import Likelihoods
from jaxpop.inference.posterior import Posterior
from jaxpop.likelihoods.choice import choose_likelihood
from jaxpop.model.binding import bind_priors
from jaxpop.random.streams import Stream


def free(params):
    """Priors under which each parameter is its own coordinate."""
    return {name: dist.Normal(np.zeros(np.shape(value)), 1.0) for name, value in params.items()}


def posterior_of(model, params, data, name=None, known=None, **options):
    priors = free(params) | (known or {})
    model = bind_priors(model, priors, data)
    if name is None:
        found = Likelihoods(model, priors, data).cheap
    else:
        with jax.enable_x64(True):
            chosen = choose_likelihood(model, data, name, may_simulate=True, **options)
            found = Posterior.build(chosen, priors, data)
    return found.replace(own_batch=None if found.likelihood.simulates else 1)


def point_of(posterior, params):
    return np.concatenate([np.ravel(params[site]) for site in posterior.space.sites])


def scores_of(posterior, params, n=1):
    u = np.tile(point_of(posterior, params), (n, 1))
    return posterior.score(Stream.from_key(jax.random.key(0)), u)


def log_likelihood(posterior, params):
    return scores_of(posterior, params).by_unit.sum()
