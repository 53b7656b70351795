"""The ways to an exact posterior. Each yields better and better samples, until it is stopped.

An approximation goes first, where the model has one, because it finds the posterior for next to
nothing. Then the exact likelihood corrects it: by weights where they will do, by a regression for
each unit where units are many, and by Markov chains where neither is reliable.
"""

import contextlib
from collections.abc import Iterator

from jaxpop.base.errors import JaxpopError
from jaxpop.likelihoods.choice import choose_likelihood
from jaxpop.likelihoods.particles import Particles
from jaxpop.methods.automatic.by_gradients import by_gradients
from jaxpop.methods.automatic.by_weights import by_an_approximation, from_the_prior
from jaxpop.methods.automatic.exact import Candidate, candidates
from jaxpop.methods.automatic.samples import Sample
from jaxpop.methods.automatic.targets import Target
from jaxpop.methods.driver import Job
from jaxpop.methods.journal import Journal

_MOST_COORDINATES_TO_WEIGH = 12


def noise_free_target(job: Job) -> Target | None:
    """The likelihood that needs no simulation, exact or not, if the model has one."""
    with contextlib.suppress(JaxpopError):
        return Target.build(job, lambda: choose_likelihood(job.model, job.data))
    # Every model has this one, so any error or warning here is about the input.
    Target.build(job, lambda: Particles.build(job.model, job.data))
    return None


def posterior_samples(journal: Journal, ess: float) -> Iterator[Sample]:
    first = noise_free_target(journal.job)
    if first is None:
        return from_the_prior(journal, ess, candidates(journal.job))
    learns_scales = any(each.groups or each.shrinkage for each in first.space.regressions)
    if learns_scales or first.space.size > _MOST_COORDINATES_TO_WEIGH:
        return by_gradients(journal, ess, first)
    if first.kind.accuracy == "exact":
        return from_the_prior(journal, ess, [Candidate(first, 1.0)])
    return by_an_approximation(journal, ess, first)
